"""Whether results under noise are honest, and whether more budget buys a better point."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench.tables import markdown, publish

RUNS, BUDGETS = 100, (3000, 300_000)
NOISES = {"normal": jax.random.normal, "skewed": lambda key: jax.random.exponential(key) - 1}


def sphere(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 0.3) ** 2, axis=-1)


def noisy(x: jax.Array, key: jax.Array, noise: str, is_chaotic: bool) -> jax.Array:
    """In a chaotic simulator, two points meet different noise even with one key."""
    if is_chaotic:
        key = jax.random.fold_in(key, jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32), dtype=jnp.uint32))
    return sphere(x) + 0.1 * NOISES[noise](key)


def row(algorithm: str, noise: str, is_chaotic: bool) -> list[str]:
    cells = [f"`{algorithm}`", noise, "no" if is_chaotic else "yes"]
    for budget in BUDGETS:
        settings = {"algorithm": algorithm, "max_evals": budget, "runs": RUNS, "stochastic": True}
        result = jaxde.minimize(noisy, [-1] * 3, 1, args=(noise, is_chaotic), **settings)
        truth = sphere(result.x)
        cells += [f"{np.mean(np.abs(result.fun - truth) <= 2 * result.stderr):.0%}", f"{np.median(truth):.1e}"]
    return cells


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["", "Noise", "Shared by a key", *(f"{what}, {n:,}" for n in BUDGETS for what in ("Covered", "Excess"))]
    rows = itertools.starmap(row, itertools.product(("auto", "rde"), NOISES, (False, True)))
    publish("quality", "sphere", markdown(header, rows))
