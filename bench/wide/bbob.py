"""BBOB's targets after so many rounds of so many points, beside pycma. Name a dimension to print only that."""

import sys
from functools import partial

import cma
import jax
import numpy as np

import jaxde
from bench.quality.bbob import DIMS, TARGETS, WATCHED, shares
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

WIDTHS, ROUNDS = (64, 1024, 8192), (10, 25, 100)
INSTANCES = {64: 5, 1024: 2, 8192: 1}


def ours(width: int, k: int, instance: int, dim: int) -> list[float]:
    WATCHED.open(k, instance, dim)
    search = partial(jaxde.minimize, WATCHED, [-5] * dim, 5, key=100 * k + instance, target=TARGETS[-1])
    return [float(search(batch_size=width, max_evals=width * rounds).fun) for rounds in ROUNDS]


def pycma(width: int, k: int, instance: int, dim: int) -> list[float]:
    """One run, which starts again if it stops. It gets its points clipped, as its own handling of bounds is slow."""
    WATCHED.open(k, instance, dim)
    random, strategy, least = np.random.default_rng(100 * k + instance), None, [np.inf]
    while len(least) <= ROUNDS[-1] and least[-1] > TARGETS[-1]:
        if strategy is None or strategy.stop():
            options = {"seed": random.integers(1, 2**30), "verbose": -9, "popsize": width}
            strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, dim), 2, options)
        points = strategy.ask()
        inside = np.clip(points, -5, 5)
        errors = WATCHED.errors_at(inside)
        strategy.tell(points, (errors + np.sum((inside - points) ** 2, axis=1)).tolist())
        least.append(min(least[-1], float(errors.min())))
    return [least[min(rounds, len(least) - 1)] for rounds in ROUNDS]


def cell(entrant: partial[list[float]], dim: int, **where: object) -> np.ndarray:
    (width,) = entrant.args

    def errors() -> list[list[float]]:
        return [entrant(k, instance, dim) for k in range(1, 25) for instance in range(1, INSTANCES[width] + 1)]

    return shares(remembered(f"bbob-wide-{entrant.func.__name__}-{width}-{dim}", errors, **where))


def table(dims: tuple[int, ...] = DIMS) -> str:
    rows = []
    for dim in dims:
        for width in WIDTHS:
            own, theirs = cell(partial(ours, width), dim), cell(partial(pycma, width), dim, folder=DATA)
            rows.append((dim, f"{width:,}", *(f"{a:.1%} against {b:.1%}" for a, b in zip(own, theirs, strict=True))))
    return markdown(["D", "Points in a round", *(f"{rounds} rounds" for rounds in ROUNDS)], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(table(tuple(map(int, sys.argv[1:])))) if sys.argv[1:] else publish("wide", "bbob", table())
