"""The share of BBOB's targets that "auto", SciPy's differential evolution and CMA-ES with restarts reach."""

import contextlib
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import ioh
import jax
import minionpy
import numpy as np
from scipy.optimize import differential_evolution

import jaxde
from bench.studies import remembered
from bench.tables import markdown, publish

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


def auto(k: int, instance: int, dim: int) -> list[float]:
    """A run for each budget, as its settings depend on it."""
    WATCHED.open(k, instance, dim)
    search = partial(jaxde.minimize, WATCHED, [-5] * dim, 5, key=100 * k + instance, target=TARGETS[-1])
    return [float(search(max_evals=budget * dim).fun) for budget in BUDGETS]


def anytime(
    search: Callable[[list[Any], int], Any], budgets: tuple[int, ...], k: int, instance: int, dim: int
) -> list[float]:
    """One run, read at each budget. A method that stops early is started again."""
    WATCHED.open(k, instance, dim, budgets[-1] * dim)
    with contextlib.suppress(Finished):
        for start in itertools.count():
            search([(-5.0, 5.0)] * dim, 10_000 * start + 100 * k + instance)
    return [float(np.concatenate(WATCHED.errors)[: budget * dim].min()) for budget in budgets]


def scipy_default(bounds: list[Any], seed: int) -> None:
    differential_evolution(lambda x: WATCHED.errors_at([x])[0], bounds, maxiter=10**6, tol=0, polish=False, rng=seed)


def scipy_vectorised(bounds: list[Any], seed: int) -> None:
    settings = {"tol": 0, "polish": False, "vectorized": True, "updating": "deferred", "rng": seed}
    differential_evolution(lambda x: WATCHED.errors_at(x.T), bounds, maxiter=10**6, **settings)


def cma(bounds: list[Any], seed: int) -> None:
    budget, start = WATCHED.budget, np.random.default_rng(seed).uniform(-4, 4, (1, len(bounds))).tolist()
    WATCHED.budget = None  # an exception would not get through its C++

    def solved(result: Any) -> bool:
        return bool(result.fun <= TARGETS[-1])

    minionpy.BIPOP_aCMAES(lambda x: WATCHED.errors_at(x).tolist(), bounds, start, budget, solved, seed).optimize()
    raise Finished


ENTRANTS = {
    '`"auto"`': auto,
    "SciPy, vectorised": partial(anytime, scipy_vectorised, BUDGETS),
    "BIPOP-aCMA-ES": partial(anytime, cma, BUDGETS),
    "SciPy, default updating": partial(anytime, scipy_default, BUDGETS[:1]),
}


def final_errors(entrant: Callable[..., list[float]], dim: int) -> list[list[float]]:
    return [entrant(k, instance, dim) for k in range(1, 25) for instance in range(1, 6)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for number, (name, entrant) in enumerate(ENTRANTS.items()):
        rows.append([name])
        for dim in DIMS:
            errors = np.array(remembered(f"bbob-{number}-{dim}", partial(final_errors, entrant, dim)))
            shares = [f"{share:.1%}" for share in np.mean(errors[..., None] <= TARGETS, axis=(0, 2))]
            rows[-1] += shares + ["not run"] * (len(BUDGETS) - len(shares))
            print(rows[-1], flush=True)
    publish("quality.md", "bbob", markdown(["", *(f"D = {dim}, {b:,}·D" for dim in DIMS for b in BUDGETS)], rows))


if __name__ == "__main__":
    main()
