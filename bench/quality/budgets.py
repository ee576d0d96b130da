"""BBOB in 50 wide rounds, and with a budget that grows through a checkpoint. Name a part to run only that."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import cma
import jax
import numpy as np

import jaxde
from bench.quality.bbob import BUDGETS, DIMS, ENTRANTS, TARGETS, WATCHED, final_errors, shares
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

BATCH, ROUNDS = 64, 50


def _search(k: int, instance: int, dim: int) -> partial[jaxde.Result]:
    WATCHED.open(k, instance, dim)
    return partial(jaxde.minimize, WATCHED, [-5] * dim, 5, key=100 * k + instance, target=TARGETS[-1])


def ours_in_rounds(k: int, instance: int, dim: int) -> list[float]:
    return [float(_search(k, instance, dim)(batch_size=BATCH, max_evals=BATCH * ROUNDS).fun)]


def pycma_in_rounds(k: int, instance: int, dim: int) -> list[float]:
    WATCHED.open(k, instance, dim)
    random, strategy = np.random.default_rng(100 * k + instance), None
    for _ in range(ROUNDS):
        if strategy is None or strategy.stop():
            options = {"bounds": [-5, 5], "seed": random.integers(1, 2**30), "verbose": -9, "popsize": BATCH}
            strategy = cma.CMAEvolutionStrategy(random.uniform(-4, 4, dim), 2, options)
        points = strategy.ask()
        strategy.tell(points, WATCHED.errors_at(points).tolist())
    return [float(np.min(WATCHED.errors))]


def extended(k: int, instance: int, dim: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        search = partial(_search(k, instance, dim), checkpoint=Path(folder) / "run.npz")
        return [float(search(max_evals=budget * dim).fun) for budget in BUDGETS[1:]]


def _row(label: str, name: str, entrant: object, **where: Path) -> list[str]:
    errors = (remembered(f"bbob-{name}-{dim}", partial(final_errors, entrant, dim), **where) for dim in DIMS)
    return [label, *(f"{shares(each)[-1]:.1%}" for each in errors)]


def rounds() -> list[list[str]]:
    return [
        _row(f'`"auto"`, `batch_size={BATCH}`', "auto-rounds", ours_in_rounds),
        _row(f"pycma, a population of {BATCH}", "pycma-rounds", pycma_in_rounds, folder=DATA),
    ]


def extension() -> list[list[str]]:
    return [
        _row("Taken from 1,000·D to 10,000·D", "auto-extended", extended),
        _row("Planned for 10,000·D", "auto", ENTRANTS["auto"][1]),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (rounds, extension)}
    for part in sys.argv[1:] or parts:
        publish("quality.md", part, markdown(["", *(f"D = {dim}" for dim in DIMS)], parts[part]()))
