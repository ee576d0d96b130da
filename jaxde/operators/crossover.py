"""Which coordinates a trial takes from its mutant, and what becomes of the others."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde_kernels.draws import cauchy
from jaxde_kernels.indices import uniform_index

# Of half a side: the authors' 0.1 in a box 200 wide.
_NOISE_SCALE = 0.001


def binomial(now: Generation, rate: Array) -> Array:
    """Each coordinate with probability `rate`, and one at random for certain."""
    lanes, dim = len(rate), now.box.dim
    certain = uniform_index(now.random.uniform(lanes), dim)
    columns = jnp.arange(dim, dtype=jnp.int32)
    return (now.random.uniform(lanes, dim) < rate[:, None]) | (columns[None] == certain[:, None])


def perturbed(now: Generation, x: Array, probability: float) -> Array:
    """`x`, where each point has this probability of Cauchy noise on all of its coordinates."""
    if probability == 0:
        return x
    chosen = now.random.uniform(len(x)) < probability
    noise = jnp.where(chosen[:, None], _NOISE_SCALE * cauchy(now.random.uniform(*x.shape)), 0)
    return x + noise.astype(x.dtype) * now.box.half_width
