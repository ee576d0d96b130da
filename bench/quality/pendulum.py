"""What the policies of examples/noisy_policy.py cost on episodes that their search has not seen."""

import jax
import numpy as np

import jaxde
from bench.tables import markdown, publish
from examples.noisy_policy import UPPER, episode_cost, mean_cost

RUNS = 15

if __name__ == "__main__":
    result = jaxde.minimize(episode_cost, -2, UPPER, stochastic=True, max_evals=16_000, runs=RUNS)
    costs = {
        "Reported": result.fun,
        "On 1,000 fresh episodes": jax.lax.map(mean_cost, result.x),
        "Doing nothing": mean_cost(jax.tree.map(np.zeros_like, UPPER)),
    }
    rows = [(name, *(f"{cost:,.0f}" for cost in np.percentile(each, [0, 50, 100]))) for name, each in costs.items()]
    publish("quality", "pendulum", markdown(["", "Least", "Median", "Most"], rows))
