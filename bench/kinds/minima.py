"""The local minima that `minima` lists, and on a Gaussian process's likelihood those of L-BFGS-B from random starts."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxde
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, APART = 20, 0.01
WELLS = np.array([[-3.0, -3.0], [-2.5, 3.0], [0.0, 0.0], [3.0, 2.0], [3.5, -3.0]])
DEPTHS, WIDTHS = np.array([1.0, 0.9, 0.3, 0.7, 0.5]), np.array([0.3, 0.9, 0.5, 0.7, 0.25])
TIMES = np.sort(np.random.default_rng(0).uniform(0, 10, 30))
HEIGHTS = np.sin(2 * np.pi * TIMES / 1.3) + 0.2 * np.random.default_rng(1).normal(size=30)
KERNEL_BOX, KERNEL_BUDGET = ([0.5, -1.0, -2.5], [5.0, 1.0, 0.0]), 30_000


def himmelblau(x: Any) -> Any:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def five_wells(x: Any) -> Any:
    return -jnp.sum(DEPTHS * jnp.exp(-jnp.sum((x[None] - WELLS) ** 2, axis=1) / (2 * WIDTHS**2)))


def shubert(x: Any) -> Any:
    j = np.arange(1.0, 6)[None]
    return jnp.prod(jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1))


# Each with half a side of its box, the minima that are sought, and a value that they are all under.
PROBLEMS = {
    "Himmelblau": (himmelblau, 5, 4, 1e-6),
    "Five wells": (five_wells, 5, 5, -0.29),
    "Shubert": (shubert, 10, 18, -186.73),
}


def unlikelihood(p: Any) -> Any:
    """Of a periodic kernel with this period, and with these logarithms of its length scale and its noise."""
    waves = jnp.sin(np.pi * (TIMES[:, None] - TIMES[None]) / p[0]) / jnp.exp(p[1])
    factor = jnp.linalg.cholesky(jnp.exp(-2 * waves**2) + jnp.exp(2 * p[2]) * np.eye(len(TIMES)))
    whitened = jax.scipy.linalg.solve_triangular(factor, HEIGHTS, lower=True)
    return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diagonal(factor)))


def distinct(points: np.ndarray) -> int:
    """How many points differ from all before them."""
    return sum(not np.any(np.abs(points[:i] - x).max(axis=1) < APART) for i, x in enumerate(points))


def _row(name: str) -> tuple[Any, ...]:
    fun, side, count, level = PROBLEMS[name]
    found = jaxde.minimize(fun, [-side] * 2, side, minima=count + 2, runs=RUNS).minima
    lists = [x[np.isfinite(values)] for x, values in zip(np.asarray(found.x), found.fun, strict=True)]
    has_all = np.sum(found.fun < level, axis=1) == count
    return name, count, f"{has_all.sum()} of {RUNS}", sum(len(x) - distinct(x) for x in lists)


def _true_minima(points: Any) -> int:
    """How many distinct ones are among the points. Each must stay where it is under a precise descent."""
    both, bounds = jax.jit(jax.value_and_grad(unlikelihood)), list(zip(*KERNEL_BOX, strict=True))
    points = np.unique(np.round(points, 4), axis=0)
    ends = np.array(
        [minimize(both, x, jac=True, method="SLSQP", bounds=bounds, options={"ftol": 1e-13}).x for x in points]
    )
    return distinct(ends[np.abs(ends - points).max(axis=1) < APART])


def ours(runs: int) -> list[int]:
    found = jaxde.minimize(unlikelihood, *KERNEL_BOX, minima=200, max_evals=KERNEL_BUDGET, runs=runs).minima
    return [_true_minima(x[np.isfinite(values)]) for x, values in zip(np.asarray(found.x), found.fun, strict=True)]


def with_restarts(runs: int) -> list[int]:
    """By finite differences, as jaxde is here."""
    fun, bounds = jax.jit(unlikelihood), list(zip(*KERNEL_BOX, strict=True))

    def run(seed: int) -> int:
        random, ends, spent = np.random.default_rng(seed), [], 0
        while spent < KERNEL_BUDGET:
            found = minimize(lambda x: float(fun(x)), random.uniform(*KERNEL_BOX), method="L-BFGS-B", bounds=bounds)
            ends, spent = [*ends, found.x], spent + found.nfev
        return _true_minima(ends)

    return list(map(run, range(runs)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["Function", "Minima sought", "Runs that list them all", "Minima listed twice"]
    publish("kinds", "classic", markdown(header, map(_row, PROBLEMS)))
    counts = ours(5), remembered("minima-restarts", partial(with_restarts, 5), DATA)
    rows = [(name, f"{np.mean(each):.1f}") for name, each in zip(("jaxde", "L-BFGS-B"), counts, strict=True)]
    publish("kinds", "kernel", markdown(["", "Distinct minima, on average"], rows))
