"""Which coordinates a trial takes from its mutant, and what becomes of the others."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde.core.pytree import is_traced
from jaxde_kernels.fusion import computed_apart
from jaxde_kernels.indices import uniform_index

# Of half a side: the authors' 0.1 in a box 200 wide.
_NOISE_SCALE = 0.001


def binomial(now: Generation, rate: Array) -> Array:
    """Each coordinate with probability `rate`, and one at random for certain."""
    lanes, dim = len(rate), now.box.dim
    certain = uniform_index(now.random.uniform(lanes), dim)
    u = computed_apart(now.random.uniform(lanes * dim)).reshape(lanes, dim)
    return (u < computed_apart(rate)[:, None]) | (jnp.arange(dim, dtype=jnp.int32)[None] == certain[:, None])


def exponential(now: Generation, rate: Array) -> Array:
    """A stretch of coordinates from a random one, wrapping round, that goes on with probability `rate`."""
    lanes, dim = len(rate), now.box.dim
    ahead = jnp.arange(dim, dtype=jnp.int32)[None] - uniform_index(now.random.uniform(lanes, 1), dim)
    ahead = jnp.where(ahead < 0, ahead + dim, ahead).astype(jnp.float32)
    return (ahead == 0) | (ahead * jnp.log(rate)[:, None] > jnp.log(now.random.uniform(lanes, 1)))


def perturbed(now: Generation, x: Array, probability: Array | float) -> Array:
    """`x`, where each point has this probability of Cauchy noise on all of its coordinates."""
    if not is_traced(probability) and probability == 0:
        return x
    scale = jnp.where(now.random.uniform(len(x)) < probability, jnp.float32(_NOISE_SCALE), 0)
    noise = computed_apart(now.random.cauchy(x.size)).reshape(x.shape)
    return x + (scale[:, None] * noise).astype(x.dtype) * now.box.half_width
