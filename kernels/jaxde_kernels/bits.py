"""Random bits from a keyed hash of a counter: some twenty times cheaper than Threefry on a CPU."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

_GOLDEN_RATIO = 0x9E3779B9


def _mix(word: Array) -> Array:
    """A bijection of 32-bit words in which every input bit flips every output bit half the time."""
    word = (word ^ (word >> 16)) * 0x21F0AAAD
    word = (word ^ (word >> 15)) * 0x735A2D97
    return word ^ (word >> 15)


def fold(seed: Array, data: ArrayLike) -> Array:
    """A new two-word seed, unrelated to `seed` and to its folds with other data."""
    offset = jnp.array(_GOLDEN_RATIO, jnp.uint32)
    left = _mix(seed[0] + _mix(seed[1] + offset) + jnp.asarray(data).astype(jnp.uint32))
    right = _mix(seed[1] ^ _mix(left + offset))
    return jnp.stack([left + _mix(right), right])


class Stream:
    """Independent draws from one seed: each call takes the next stretch of a counter.

    The counter moves while JAX traces, so a stream must not outlive the function that made it.
    """

    def __init__(self, seed: Array) -> None:
        self._seed = seed
        self._drawn = 0

    def bits(self, *shape: int) -> Array:
        """Uniform 32-bit words."""
        count = math.prod(shape)
        start = self._seed[0] + jnp.array(self._drawn, jnp.uint32)
        self._drawn += count
        return _mix(_mix(lax.iota(jnp.uint32, count).reshape(shape) + start) ^ self._seed[1])

    def uniform(self, *shape: int, dtype: DTypeLike = jnp.float32) -> Array:
        """Uniform numbers strictly between 0 and 1, so that every inverse CDF stays finite."""
        digits = min(jnp.finfo(dtype).nmant, 31)
        steps = (self.bits(*shape) >> (32 - digits)).astype(jnp.int32)
        return (steps.astype(dtype) + 0.5) * 2.0**-digits
