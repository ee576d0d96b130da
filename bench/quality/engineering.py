"""What "auto" and SciPy's differential evolution make of constrained problems in their own units."""

import jax
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

import jaxde
from bench.quality.designs import DESIGNS, Design
from bench.tables import markdown, publish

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


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    shares = {}
    for name, design in DESIGNS.items():
        ours = jaxde.minimize(design.evaluate, design.lower, design.upper, integer=design.integer, runs=RUNS).x
        theirs = [with_scipy(design, seed) for seed in range(SCIPY_RUNS)]
        shares[name] = [np.mean([is_solved(design, x) for x in points]) for points in (ours, theirs)]
        print(name, shares[name], flush=True)
    shares["**All**"] = np.mean(list(shares.values()), axis=0)
    rows = [(name, *(f"{share:.0%}" for share in pair)) for name, pair in shares.items()]
    publish(
        "quality.md", "engineering", markdown(["Problem", f"jaxde, {RUNS} runs", f"SciPy, {SCIPY_RUNS} runs"], rows)
    )


if __name__ == "__main__":
    main()
