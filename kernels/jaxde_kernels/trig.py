"""Sines and cosines as polynomials. XLA's CPU backend calls the C library once for each element."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

# sin(2πx)/x as a series in x². Over a quarter turn, six terms fill a float32 and eleven a float64.
_SERIES = [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _sin_within_quarter(turns: Array) -> Array:
    terms = 11 if turns.dtype == jnp.float64 else 6
    return turns * _polynomial(_SERIES[:terms], turns * turns)


def cos_turns(turns: Array) -> Array:
    """cos(2π·turns)."""
    return _sin_within_quarter(0.25 - jnp.abs(turns - jnp.rint(turns)))


def sin_turns(turns: Array) -> Array:
    """sin(2π·turns), to full relative precision near its zeros."""
    near = turns - jnp.rint(turns)
    mirrored = jnp.where(near > 0, 0.5, -0.5) - near
    return _sin_within_quarter(jnp.where(jnp.abs(near) > 0.25, mirrored, near))


def sin_squared_turns(turns: Array) -> Array:
    """sin²(2π·turns), to full relative precision near its zeros."""
    return _sin_within_quarter(turns - 0.5 * jnp.rint(2 * turns)) ** 2


@jax.jit
def tan_turns(turns: Array) -> Array:
    """tan(2π·turns) for less than a quarter turn either way, to float32's precision."""
    # The Padé form holds up to an eighth of a turn; past that, tan is the reciprocal of its mirror image.
    steep = jnp.abs(turns) > 0.125
    angle = math.tau * jnp.where(steep, jnp.where(turns > 0, 0.25, -0.25) - turns, turns)
    sine = angle * _polynomial([945.0, -105.0, 1.0], angle * angle)
    cosine = _polynomial([945.0, -420.0, 15.0], angle * angle)
    return jnp.where(steep, cosine, sine) / jnp.where(steep, sine, cosine)


def atan_turns(slope: Array) -> Array:
    """arctan(slope)/2π, to float32's precision."""
    # Turn the angle to within a sixteenth of a turn of 0, where the series is short.
    size = jnp.abs(slope)
    flat, steep = size < math.sqrt(2) - 1, size > math.sqrt(2) + 1
    rest = jnp.where(flat, size, jnp.where(steep, -1, size - 1)) / jnp.where(flat, 1, jnp.where(steep, size, size + 1))
    turns = rest * _polynomial([(-1) ** k / (2 * k + 1) / math.tau for k in range(8)], rest * rest)
    turns = jnp.where(flat, turns, jnp.where(steep, turns + 0.25, turns + 0.125))
    return jnp.where(slope < 0, -turns, turns)
