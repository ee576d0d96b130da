"""The share of BBOB's targets that jaxde and its peers reach. Name entrants to run only those, and print their rows."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cma
import ioh
import jax
import numpy as np
from scipy.optimize import differential_evolution, minimize

import jaxde
from bench.studies import remembered
from bench.tables import DATA, MEASUREMENTS, RESULTS, keep, markdown, publish

DIMS, BUDGETS, TARGETS = (5, 20), (100, 1000, 10_000), np.logspace(2, -8, 51)


class Finished(Exception):
    pass


class Watched:
    """One BBOB problem at a time, keeping the error of every evaluation."""

    def open(self, k: int, instance: int, dim: int, budget: int | None = None) -> None:
        self.problem, self.errors, self.budget, self.spent = ioh.get_problem(k, instance, dim), [], budget, 0

    def errors_at(self, points: Any) -> np.ndarray:
        errors = np.array(self.problem(np.asarray(points).tolist())) - self.problem.optimum.y
        self.errors.append(errors)
        self.spent += len(errors)
        if self.budget and (self.spent >= self.budget or errors.min() <= TARGETS[-1]):
            raise Finished
        return errors

    def __call__(self, x: jax.Array) -> jax.Array:
        return jax.pure_callback(self.errors_at, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


WATCHED = Watched()


def ours(algorithm: str, k: int, instance: int, dim: int, budgets: Sequence[int] = BUDGETS) -> list[float]:
    """A run for each budget, as its settings depend on it."""
    WATCHED.open(k, instance, dim)
    settings = {"algorithm": algorithm, "key": 100 * k + instance, "target": TARGETS[-1]}
    return [float(jaxde.minimize(WATCHED, [-5] * dim, 5, max_evals=budget * dim, **settings).fun) for budget in budgets]


def anytime(
    search: Callable[[list[Any], int], Any], k: int, instance: int, dim: int, budgets: Sequence[int] = BUDGETS
) -> list[float]:
    """One run, read at each budget. A method that stops early is started again."""
    WATCHED.open(k, instance, dim, budgets[-1] * dim)
    with contextlib.suppress(Finished):
        for start in itertools.count():
            search([(-5.0, 5.0)] * dim, 10_000 * start + 100 * k + instance)
    return [float(np.concatenate(WATCHED.errors)[: budget * dim].min()) for budget in budgets]


def scipy_vectorised(bounds: list[Any], seed: int) -> None:
    settings = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred", "rng": seed}
    differential_evolution(lambda x: WATCHED.errors_at(x.T), bounds, maxiter=10**6, **settings)


def slsqp(bounds: list[Any], seed: int) -> None:
    start = np.random.default_rng(seed).uniform(-4, 4, len(bounds))
    minimize(
        lambda x: WATCHED.errors_at([x])[0], start, method="SLSQP", bounds=bounds, tol=1e-15, options={"maxiter": 10**4}
    )


def pycma(bounds: list[Any], seed: int) -> None:
    random, options = np.random.default_rng(seed), {"bounds": [-5, 5], "seed": seed, "verbose": -9}
    start = partial(random.uniform, -4, 4, len(bounds))
    cma.fmin2(None, start, 2, options, restarts=9, parallel_objective=lambda points: WATCHED.errors_at(points).tolist())


ENTRANTS = {
    "auto": ('`"auto"`', partial(ours, "auto")),
    "cma-es": ("`cma-es`", partial(ours, "cma-es")),
    "pycma": ("pycma, with restarts", partial(anytime, pycma)),
    "slsqp": ("SciPy's SLSQP, with restarts", partial(anytime, slsqp)),
    "scipy-de": ("SciPy's differential evolution", partial(anytime, scipy_vectorised)),
}


def final_errors(entrant: Callable[..., list[float]], dim: int) -> list[list[float]]:
    return [entrant(k, instance, dim) for k in range(1, 25) for instance in range(1, 6)]


def shares(errors: Any) -> np.ndarray:
    """Of the targets reached, over the first axis."""
    return np.mean(np.array(errors)[..., None] <= TARGETS, axis=(0, -1))


def figures(name: str) -> dict[str, list[float]]:
    """The shares at each budget, by dimension."""
    entrant = ENTRANTS[name][1]
    folder = RESULTS if entrant.func is ours else DATA
    errors = {dim: remembered(f"bbob-{name}-{dim}", partial(final_errors, entrant, dim), folder) for dim in DIMS}
    return {str(dim): shares(each).round(4).tolist() for dim, each in errors.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["", *(f"D = {dim}, {budget:,}·D" for dim in DIMS for budget in BUDGETS)]
    found = {name: figures(name) for name in sys.argv[1:] or ENTRANTS}
    rows = ([ENTRANTS[name][0], *(f"{it:.1%}" for each in row.values() for it in each)] for name, row in found.items())
    if sys.argv[1:]:
        print(markdown(header, rows))
    else:
        keep("bbob", found)
        publish(MEASUREMENTS, "bbob", markdown(header, rows))
