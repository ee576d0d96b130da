"""How often the fit of examples/stat5.py reaches the least known value, from the whole box."""

import time

import jax
import numpy as np

import jaxde
from bench.tables import machine, publish, verdicts
from examples.stat5 import UPPER, misfit, negative_log_likelihood

RUNS, BUDGET, BEST = 12, 30_000, 138.23


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    target, began = 2 * (BEST - negative_log_likelihood(0)), time.process_time()
    result = jaxde.minimize(misfit, 1e-5, UPPER, log=True, refine=True, runs=RUNS, max_evals=BUDGET, target=target)
    values, counts = negative_log_likelihood(np.asarray(result.fun)), np.asarray(result.nfev)
    reached, each = values <= BEST, (time.process_time() - began) / counts.sum()
    others = f" The worst ends at {values.max():.2f}."
    text = (
        f"{reached.sum()} of {RUNS} runs reach {BEST} within {BUDGET:,} evaluations, after a median of "
        f"{np.median(counts[reached]):,.0f}.{others} An evaluation takes {1000 * each:.1f} ms on {machine()}."
    )
    publish("quality", "stat5", text)
    print(verdicts([("The share of the runs that reach it", reached.mean(), "≥", 0.5)]))


if __name__ == "__main__":
    main()
