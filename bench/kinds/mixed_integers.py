"""COCO's bbob-mixint, where four fifths of the variables are integers, beside CMA-ES with margin."""

import contextlib
import itertools
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import cocoex
import jax
import numpy as np
from cmaes import CMAwM

import jaxde
from bench.quality.bbob import TARGETS, shares
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

DIMS, BUDGETS, INSTANCES = (5, 10, 20), (20, 100, 1000), 5


def problems(dim: int) -> Any:
    return cocoex.Suite("bbob-mixint", f"instances:1-{INSTANCES}", f"dimensions:{dim}")


def least_value(problem: Any) -> float:
    """COCO tells where its minimum is only through a file."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return float(problem(np.loadtxt(Path("._bbob_problem_best_parameter.txt"))))


class Current:
    """One problem at a time, so that all share a compiled search."""

    problem: Any

    def __call__(self, x: jax.Array) -> jax.Array:
        return jax.pure_callback(self.values, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    def values(self, points: Any) -> np.ndarray:
        return np.array([self.problem(x) for x in np.asarray(points)])


CURRENT = Current()


def ours(problem: Any, least: float) -> list[float]:
    CURRENT.problem, dim = problem, problem.dimension
    settings = {
        "integer": np.arange(dim) < problem.number_of_integer_variables,
        "key": problem.index,
        "target": least + TARGETS[-1],
    }
    search = partial(jaxde.minimize, CURRENT, problem.lower_bounds, problem.upper_bounds, **settings)
    return [float(search(max_evals=budget * dim).fun) - least for budget in BUDGETS]


def with_margin(problem: Any, least: float) -> list[float]:
    """One run, read at each budget. It starts in the middle, and then elsewhere with twice the samples."""
    dim, low, high, errors = problem.dimension, problem.lower_bounds, problem.upper_bounds, []
    steps, random = 1.0 * (np.arange(dim) < problem.number_of_integer_variables), np.random.default_rng(problem.index)
    for start in itertools.count():
        mean, size = (low + high) / 2 if start == 0 else random.uniform(low, high), (4 + int(3 * np.log(dim))) << start
        shape = {"cov": np.diag((high - low) ** 2), "population_size": size, "seed": int(random.integers(2**30))}
        strategy = CMAwM(mean, 0.2, np.column_stack([low, high]), steps, **shape)
        while not strategy.should_stop():
            asked = [strategy.ask() for _ in range(size)]
            errors += [float(problem(x)) - least for x, _ in asked]
            if len(errors) >= BUDGETS[-1] * dim or min(errors[-size:]) <= TARGETS[-1]:
                return [min(errors[: budget * dim]) for budget in BUDGETS]
            strategy.tell([(raw, error) for (_, raw), error in zip(asked, errors[-size:], strict=True)])
    raise AssertionError


def final_errors(entrant: Any, dim: int) -> list[list[float]]:
    return [entrant(problem, least_value(problem)) for problem in problems(dim)]


def table(dims: tuple[int, ...] = DIMS) -> str:
    rows = []
    for dim in dims:
        theirs = shares(remembered(f"mixint-margin-{dim}", partial(final_errors, with_margin, dim), DATA))
        own = shares(remembered(f"mixint-auto-{dim}", partial(final_errors, ours, dim)))
        rows.append((dim, *(f"{a:.1%} against {b:.1%}" for a, b in zip(own, theirs, strict=True))))
    return markdown(["D", *(f"{budget:,}·D" for budget in BUDGETS)], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(table(tuple(map(int, sys.argv[1:])))) if sys.argv[1:] else publish("kinds", "mixint", table())
