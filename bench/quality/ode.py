"""The evaluations that jaxde and SciPy take to find the rates of examples/fit_ode.py to within 0.1%."""

import itertools

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxde
from bench.tables import markdown, publish
from examples.fit_ode import LOWER, TRUE_RATES, UPPER, misfit, populations, squared_misfit

SEEDS, BUDGET = 15, 500


def is_true(rates: np.ndarray) -> np.ndarray:
    return np.all(np.abs(np.asarray(rates) / TRUE_RATES - 1) <= 1e-3, axis=-1)


def with_scipy(objective: object, observed: jax.Array, seed: int) -> float:
    """At its defaults but for tol=0, stopped the moment that its best point is true."""
    calls, best = itertools.count(1), [np.inf]

    def counted(rates: np.ndarray) -> float:
        count, value = next(calls), float(objective(rates, observed))
        if value < best[0] and is_true(rates):
            raise InterruptedError(count)
        best[0] = min(best[0], value)
        return value

    try:
        differential_evolution(counted, list(zip(LOWER, UPPER, strict=True)), maxiter=200, tol=0, rng=seed)
    except InterruptedError as found:
        return found.args[0]
    return np.inf


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    observed, objective = populations(TRUE_RATES), jax.jit(squared_misfit)
    result = jaxde.minimize(misfit, LOWER, UPPER, args=(observed,), max_evals=BUDGET, refine=True, runs=SEEDS)
    counts = {
        f"jaxde, `max_evals={BUDGET}, refine=True`": np.where(is_true(result.x), result.nfev, np.inf),
        "SciPy": np.array([with_scipy(objective, observed, seed) for seed in range(SEEDS)]),
    }
    rows = [(name, f"{np.isfinite(each).sum()} of {SEEDS}", f"{np.median(each):,.0f}") for name, each in counts.items()]
    publish("quality", "ode", markdown(["", "Seeds that succeed", "Median evaluations"], rows))


if __name__ == "__main__":
    main()
