"""The default on CEC 2017: beside the first release's at small budgets, and beside rde26 by the competition's rules."""

import json
import sys
from functools import partial

import jax
import numpy as np

import jaxde
from bench.studies import curves, final_values, remembered
from bench.tables import DATA, RESULTS, markdown, publish

FUNCTIONS, RUNS, SOLVED = (1, *range(3, 31)), 51, 1e-8
GROUPS = {"Simple": slice(9), "Hybrid": slice(9, 19), "Composition": slice(19, None)}


def final_errors(budget: int) -> list[list[float]]:
    problems = [jaxde.problems.cec2017(k, 10) for k in FUNCTIONS]
    return final_values(problems, max_evals=10 * budget, runs=RUNS, target=SOLVED)


def pairs_won(ours: list[list[float]], theirs: list[list[float]]) -> list[float]:
    """For each group. Errors that differ by no more than the competition's threshold are a draw."""
    gaps = np.maximum(ours, SOLVED)[:, :, None] - np.maximum(theirs, SOLVED)[:, None, :]
    points = np.where(np.abs(gaps) <= SOLVED, 0.5, gaps < 0)
    return [float(points[group].mean()) for group in GROUPS.values()]


def pairs() -> str:
    rows = []
    for budget in (100, 1000):
        theirs = json.loads((DATA / f"cec-first-auto-{budget}.json").read_text())
        ours = remembered(f"cec-auto-{budget}", partial(final_errors, budget))
        rows.append((f"{budget:,}·D", *(f"{share:.1%}" for share in pairs_won(ours, theirs))))
    return markdown(["Evaluations", *GROUPS], rows)


def scores() -> str:
    names = ("auto", "rde26")
    for name in names:
        curves(name)
    return jaxde.study.compare([RESULTS / name for name in names]).tables["ranking"].markdown()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in (pairs, scores):
        if part.__name__ in sys.argv or not sys.argv[1:]:
            publish("quality.md", part.__name__, part())
