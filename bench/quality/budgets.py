"""BBOB with a budget that grows through a checkpoint."""

import tempfile
from functools import partial
from pathlib import Path

import jax

import jaxde
from bench.quality.bbob import BUDGETS, DIMS, ENTRANTS, TARGETS, WATCHED, final_errors, shares
from bench.studies import remembered
from bench.tables import markdown, publish


def _search(k: int, instance: int, dim: int) -> partial[jaxde.Result]:
    WATCHED.open(k, instance, dim)
    return partial(jaxde.minimize, WATCHED, [-5] * dim, 5, key=100 * k + instance, target=TARGETS[-1])


def extended(k: int, instance: int, dim: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        search = partial(_search(k, instance, dim), checkpoint=Path(folder) / "run.npz")
        return [float(search(max_evals=budget * dim).fun) for budget in BUDGETS[1:]]


def _row(label: str, name: str, entrant: object) -> list[str]:
    errors = (remembered(f"bbob-{name}-{dim}", partial(final_errors, entrant, dim)) for dim in DIMS)
    return [label, *(f"{shares(each)[-1]:.1%}" for each in errors)]


def extension() -> list[list[str]]:
    return [
        _row("Taken from 1,000·D to 10,000·D", "auto-extended", extended),
        _row("Planned for 10,000·D", "auto", ENTRANTS["auto"][1]),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    publish("quality", "extension", markdown(["", *(f"D = {dim}" for dim in DIMS)], extension()))
