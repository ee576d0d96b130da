"""What "auto" and SciPy's differential evolution make of constrained problems in their own units."""

from typing import Any

import jax
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

import jaxde
from bench.quality.designs import DESIGNS, Design
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, SCIPY_RUNS = 25, 10
# NumPy and XLA round differently, which decides the sign of an active constraint.
ROUNDING = 1e-10


def is_solved(design: Design, x: np.ndarray) -> bool:
    value = design.evaluate(np.asarray(x), np)
    feasible = all(g <= ROUNDING for g in value.ineq or []) and all(abs(h) <= 1e-4 + ROUNDING for h in value.eq or [])
    return feasible and value.f <= design.best_known + 1e-4 * abs(design.best_known)


def with_scipy(design: Design, seed: int) -> np.ndarray:
    def limits(x: np.ndarray) -> np.ndarray:
        value = design.evaluate(x, np)
        return np.array([*(value.ineq or []), *(np.abs(h) - 1e-4 for h in value.eq or [])])

    return differential_evolution(
        lambda x: design.evaluate(x, np).f,
        list(zip(design.lower, design.upper, strict=True)),
        constraints=NonlinearConstraint(limits, -np.inf, 0),
        integrality=design.integer,
        maxiter=10_000 // 15 - 1,  # it has 15 members for each variable
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=seed,
    ).x


def share_solved(design: Design, points: Any) -> float:
    return float(np.mean([is_solved(design, x) for x in points]))


def our_share(design: Design, **settings: Any) -> float:
    found = jaxde.minimize(design.evaluate, design.lower, design.upper, integer=design.integer, runs=RUNS, **settings)
    return share_solved(design, found.x)


def scipy_share(design: Design) -> float:
    return share_solved(design, [with_scipy(design, seed) for seed in range(SCIPY_RUNS)])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    theirs = remembered("designs-scipy", lambda: {name: scipy_share(each) for name, each in DESIGNS.items()}, DATA)
    shares = {
        name: [our_share(design), our_share(design, refine=True, max_evals=1000 * len(design.lower)), theirs[name]]
        for name, design in DESIGNS.items()
    }
    shares["**All**"] = np.mean(list(shares.values()), axis=0)
    rows = [(name, *(f"{share:.0%}" for share in each)) for name, each in shares.items()]
    header = ["Problem", f"jaxde, {RUNS} runs", "With `refine=True` and 1,000·D", f"SciPy, {SCIPY_RUNS} runs"]
    publish("quality", "engineering", markdown(header, rows))


if __name__ == "__main__":
    main()
