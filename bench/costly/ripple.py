"""Median errors in ten variables, with and without a ripple such as a solver's tolerance leaves, and the time taken."""

import functools
import time
from typing import Any

import numpy as np

import jaxde
from bench.costly import designs, peers
from bench.costly.bbob import RIVALS, ours
from bench.studies import remembered
from bench.tables import DATA, machine, markdown, publish, verdicts

DIM, RUNS, CALLS, WIDE = 10, 7, 200, 32


def ellipsoid(ripple: float, seed: int, dim: int = DIM) -> Any:
    """Rotated, with a condition of 10⁴."""
    random = np.random.default_rng([1, seed])
    turn, centre, way = (
        np.linalg.qr(random.normal(size=(dim, dim)))[0],
        random.uniform(0.2, 0.8, dim),
        random.normal(size=dim),
    )
    weights = 100 * np.geomspace(1, 1e4, dim)
    return lambda x: weights @ (turn @ (x - centre)) ** 2 * (1 + ripple * np.sin(1e8 * x @ way))


def ackley(seed: int) -> Any:
    centre = np.random.default_rng([2, seed]).uniform(0.2, 0.8, DIM)

    def value(shares: np.ndarray) -> float:
        x = 64 * (shares - centre)
        return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.mean(np.cos(2 * np.pi * x)))

    return value


PROBLEMS = {
    "An ellipsoid": functools.partial(ellipsoid, 0),
    "With a ripple of 1e-6": functools.partial(ellipsoid, 1e-6),
    "Of 1e-3": functools.partial(ellipsoid, 1e-3),
    "Ackley's function": ackley,
}


def medians(search: Any, calls: int = CALLS) -> list[float]:
    def error(fun: Any, seed: int) -> float:
        return fun(peers.Trial(fun, DIM, calls).best_of(search, seed))

    return [float(np.median([error(make(seed), seed) for seed in range(RUNS)])) for make in PROBLEMS.values()]


def own_seconds(dim: int = 15) -> float:
    """For each evaluation, once compiled."""
    for seed in range(2):
        began, trial = time.perf_counter(), peers.Trial(ellipsoid(1e-3, seed, dim), dim, 25 * dim)
        ours(None, trial, seed)
    return (time.perf_counter() - began) / trial.spent


def main() -> None:
    theirs = remembered(
        "costly-ripple", lambda: {RIVALS[name][0]: medians(it) for name, it in peers.PEERS.items()}, DATA
    )
    own = {
        "jaxde": medians(functools.partial(ours, None)),
        f"jaxde, {peers.BATCH} at a time": medians(functools.partial(ours, peers.BATCH)),
        f"jaxde, with {10 * CALLS:,} calls": medians(functools.partial(ours, None), 10 * CALLS),
        f"jaxde, {WIDE} at a time, with {10 * CALLS:,} calls": medians(functools.partial(ours, WIDE), 10 * CALLS),
    }
    rows, seconds = [(name, *(f"{it:.2g}" for it in each)) for name, each in (own | theirs).items()], own_seconds()
    publish("costly", "ripple", markdown(["", *PROBLEMS], rows))
    publish(
        "costly",
        "time",
        f"With 15 variables the search itself takes {1000 * seconds:.1f} ms for each call, on {machine()}.",
    )
    g07 = jaxde.on_host(functools.partial(designs.printed, designs.REAL["g07"], None))
    targets = [
        ("The rippled error over the best peer's", own["jaxde"][2] / min(each[2] for each in theirs.values()), "≤", 10),
        (
            "Feasible runs on G07",
            jaxde.minimize(g07, [0.0] * DIM, 1, max_evals=CALLS, runs=RUNS).feasible.sum(),
            "≥",
            RUNS,
        ),
        ("Milliseconds for each call", 1000 * seconds, "≤", 20),
    ]
    print(verdicts(targets))


if __name__ == "__main__":
    main()
