"""The optimiser's own time and memory for a round, as the batch widens. Needs an idle machine."""

import time

import jax
import jax.numpy as jnp

import jaxde
from bench.speed.process import measure
from bench.tables import machine, markdown, publish

DIM, ROUNDS, WIDTHS = 20, 20, (64, 1024, 8192, 65_536)


def own_cost(width: int) -> dict[str, float]:
    def search() -> float:
        began = time.perf_counter()
        jax.block_until_ready(jaxde.minimize(valley, [-5.0] * DIM, 5, batch_size=width, max_evals=ROUNDS * width))
        return time.perf_counter() - began

    def valley(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return {"ms": 1e3 * min(search() for _ in range(3)) / ROUNDS}


if __name__ == "__main__":
    costs = {width: measure(own_cost, width=width) for width in WIDTHS}
    rows = [(f"{n:,}", f"{it['ms']:.1f}", f"{1e3 * it['ms'] / n:.1f}", f"{it['MB']:.0f}") for n, it in costs.items()]
    table = markdown([f"Points of {DIM} variables", "ms", "µs for each point", "The process's peak, MB"], rows)
    publish("wide", "cost", f"{table}\n\nMeasured on {machine()}.")
