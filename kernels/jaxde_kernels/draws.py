"""Continuous draws, as inverse CDFs of a uniform `u`: truncation needs no rejection loop."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxde_kernels.trig import tan_turns

Number = Array | float

_ALMOST_ONE = 1 - 2.0**-23


def cauchy(u: Array) -> Array:
    """Standard Cauchy."""
    return tan_turns(0.5 * u - 0.25)


def truncated_cauchy(u: Array, centre: Array, scale: float, low: float, high: float = math.inf) -> Array:
    """Cauchy(centre, scale), given that it lies between `low` and `high`."""
    start = jnp.arctan((low - centre) / scale) / math.tau
    end: Number = 0.25 if high == math.inf else jnp.arctan((high - centre) / scale) / math.tau
    turns = jnp.clip(start + u * (end - start), -0.25 * _ALMOST_ONE, 0.25 * _ALMOST_ONE)
    return jnp.clip(centre + scale * tan_turns(turns), low, high)


def normal(u: Array) -> Array:
    """Standard normal."""
    return math.sqrt(2) * lax.erf_inv(2 * u - 1)


def truncated_normal(u: Array, centre: Array, scale: float, low: float, high: float) -> Array:
    """Normal(centre, scale), given that it lies between `low` and `high`, as the centre must."""
    spread = math.sqrt(2) * scale
    start, end = lax.erf((low - centre) / spread), lax.erf((high - centre) / spread)
    level = jnp.clip(start + u * (end - start), -_ALMOST_ONE, _ALMOST_ONE)
    return jnp.clip(centre + spread * lax.erf_inv(level), low, high)
