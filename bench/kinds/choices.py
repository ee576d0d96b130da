"""Integers and labels that the reals depend on. Each problem's minimum is known, or is found by enumeration."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

import jaxde
from bench.tables import markdown, publish

RUNS = 8


def rosenbrock(x: Any) -> Any:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def valley_and_integer(seed: int) -> np.ndarray:
    lower, upper = {"x": [-2.0] * 9, "n": 0}, {"x": [2.0] * 9, "n": 20}
    settings = {"integer": {"n": True}, "max_evals": 1000, "runs": RUNS, "key": seed}
    return jaxde.minimize(lambda p: rosenbrock(p["x"]) + (p["n"] - 3) ** 2, lower, upper, **settings).x["n"] == 3


def labels(seed: int) -> np.ndarray:
    """Five labels of eight. Each has a cost, and its own best value of a real variable."""
    random = np.random.default_rng(seed)
    costs, places = random.uniform(0, 1, (5, 8)), random.uniform(-4, 4, (5, 8))

    def cost(p: Any, costs: Any, places: Any) -> Any:
        chosen = np.arange(5), p["label"].astype(int)
        return jnp.sum(costs[chosen] + (p["x"] - places[chosen]) ** 2)

    lower, upper = {"label": [0] * 5, "x": [-5.0] * 5}, {"label": [7] * 5, "x": [5.0] * 5}
    result = jaxde.minimize(cost, lower, upper, args=(costs, places), categorical={"label": True}, runs=RUNS)
    return result.fun < costs.min(axis=1).sum() + 1e-6


def assets(seed: int) -> np.ndarray:
    """The least variance with three of twelve assets held, and weights that add to 1."""
    loadings = np.random.default_rng(seed).normal(size=(12, 15))
    covariance = loadings @ loadings.T / 15

    def variance(p: Any, covariance: Any) -> jaxde.Constrained:
        weights = p["held"] * p["weight"]
        return jaxde.Constrained(weights @ covariance @ weights, ineq=jnp.sum(p["held"]) - 3, eq=jnp.sum(weights) - 1)

    def least_of(held: tuple[int, ...]) -> float:
        root = np.linalg.cholesky(covariance[np.ix_(held, held)]).T
        weights = nnls(np.vstack([root, np.full(3, 1e4)]), [0, 0, 0, 1e4])[0]
        return float(np.sum((root @ weights) ** 2))

    lower = {"held": [0] * 12, "weight": [0.0] * 12}
    result = jaxde.minimize(variance, lower, 1, args=(covariance,), integer={"held": True}, runs=RUNS)
    return result.feasible & (result.fun < min(map(least_of, itertools.combinations(range(12), 3))) * (1 + 1e-3))


PROBLEMS = {
    "Rosenbrock in 9 variables plus (n − 3)², with 1,000 evaluations": valley_and_integer,
    "5 labels of 8, each with its own best value of a real": labels,
    "The least variance with 3 of 12 assets": assets,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = [(name, f"{np.sum(problem(0))} of {RUNS}") for name, problem in PROBLEMS.items()]
    publish("kinds", "choices", markdown(["Problem", "Runs with the best integers"], rows))
