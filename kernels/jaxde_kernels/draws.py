"""Continuous draws, as inverse CDFs of a uniform `u`: truncation needs no rejection loop."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde_kernels.trig import atan_turns, cos_turns, tan_turns

Number = Array | float

_ALMOST_ONE = 1 - 2.0**-23


def cauchy(u: Array) -> Array:
    """Standard Cauchy."""
    return tan_turns(0.5 * u - 0.25)


def truncated_cauchy(u: Array, centre: Array, scale: float, low: float, high: float = math.inf) -> Array:
    """Cauchy(centre, scale), given that it lies between `low` and `high`."""
    start = atan_turns((low - centre) / scale)
    end: Number = 0.25 if high == math.inf else atan_turns((high - centre) / scale)
    turns = jnp.clip(start + u * (end - start), -0.25 * _ALMOST_ONE, 0.25 * _ALMOST_ONE)
    return jnp.clip(centre + scale * tan_turns(turns), low, high)


@jax.jit
def normal(u: Array, v: Array) -> Array:
    """Standard normal, by Box and Muller: one kernel, where the inverse CDF takes three."""
    return jnp.sqrt(-2 * jnp.log(u)) * cos_turns(v)


def truncated_normal(u: Array, centre: Array, scale: float, low: float, high: float) -> Array:
    """Normal(centre, scale), given that it lies between `low` and `high`, as the centre must."""
    spread = math.sqrt(2) * scale
    start, end = lax.erf((low - centre) / spread), lax.erf((high - centre) / spread)
    level = jnp.clip(start + u * (end - start), -_ALMOST_ONE, _ALMOST_ONE)
    return jnp.clip(centre + spread * lax.erf_inv(level), low, high)
