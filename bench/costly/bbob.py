"""Pairs of runs that "auto" wins on BBOB with 25·D calls, with the values as they are and as printed to five digits."""

import itertools
from functools import partial
from typing import Any

import ioh
import numpy as np

import jaxde
from bench.costly.peers import BATCH, PEERS, Trial, to_digits
from bench.studies import remembered
from bench.tables import DATA, MEASUREMENTS, markdown, publish, verdicts

DIMS, INSTANCES, CALLS, DIGITS, SOLVED = (2, 5, 10, 15), (1, 2, 3), 25, (None, 5), 1e-8
CASES = list(itertools.product(DIMS, range(1, 25), INSTANCES))
RIVALS = {
    "cobyqa": ("SciPy's COBYQA, with restarts", None),
    "lq-cma": ("pycma's lq-CMA-ES", None),
    "dycors": (f"DYCORS, {BATCH} at a time", BATCH),
    "tpe": (f"Optuna's TPE, {BATCH} at a time", BATCH),
}


def ours(batch: int | None, trial: Trial, seed: int) -> None:
    jaxde.minimize(jaxde.on_host(trial), [0.0] * trial.dim, 1, max_evals=trial.budget, batch_size=batch, key=seed)


def errors(search: Any, digits: int | None) -> list[float]:
    """The exact error at the point that each run would report."""

    def error(dim: int, k: int, instance: int) -> float:
        problem = ioh.get_problem(k, instance, dim)
        trial = Trial(lambda shares: to_digits(problem(10 * shares - 5), digits), dim, CALLS * dim)
        return max(problem(10 * trial.best_of(search, 100 * k + instance) - 5) - problem.optimum.y, SOLVED)

    return list(itertools.starmap(error, CASES))


def of_peer(name: str) -> np.ndarray:
    return np.array(remembered(f"costly-bbob-{name}", lambda: [errors(PEERS[name], it) for it in DIGITS], DATA))


def of_jaxde(batch: int | None) -> np.ndarray:
    return np.array(remembered(f"costly-bbob-{batch}", lambda: [errors(partial(ours, batch), it) for it in DIGITS]))


def main() -> None:
    rows, targets = [], []
    for name, (label, batch) in RIVALS.items():
        won = (np.sign(of_peer(name) - of_jaxde(batch)) + 1) / 2
        by_dim = won.reshape(len(DIGITS), len(DIMS), -1).mean(axis=(0, 2))
        rows.append((label, *(f"{share:.0%}" for share in (*won.mean(axis=1), *by_dim))))
        targets += [
            (f"{label}, {digits or 'all'} digits", it.mean(), "≥", 0.55) for digits, it in zip(DIGITS, won, strict=True)
        ]
    header = ["Beside", "Exact values", "Five digits", *(f"D = {dim}" for dim in DIMS)]
    publish(MEASUREMENTS, "costly", markdown(header, rows))
    print(verdicts(targets))


if __name__ == "__main__":
    main()
