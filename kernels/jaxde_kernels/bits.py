"""Random bits from a keyed hash of a counter: some twenty times cheaper than Threefry on a CPU."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike, DTypeLike

from jaxde_kernels import draws, loops

_GOLDEN_RATIO = 0x9E3779B9
_SHORT_DRAWS, _DRAWS_AHEAD, _FEW_ROWS = range(2, 193), 14, range(2, 6)


def _mixed(word: Any) -> Any:
    """A bijection of 32-bit words in which every input bit flips every output bit half the time."""
    word = (word ^ (word >> 16)) * 0x21F0AAAD
    word = (word ^ (word >> 15)) * 0x735A2D97
    return word ^ (word >> 15)


_mix = jax.jit(_mixed)


def row_hashes(rows: Array) -> Array:
    """A 32-bit hash of each row's bits. NumPy's arrays stay NumPy's, and get the same hashes."""
    words = rows.view(np.uint32)
    salts = _mixed(np.arange(1, 1 + words.shape[1], dtype=np.uint32))
    hashes: Array = _mixed(_mixed(words) + salts[None]).sum(axis=1, dtype=np.uint32)
    return hashes


def fold(seed: Array, data: ArrayLike) -> Array:
    """A new two-word seed, unrelated to `seed` and to its folds with other data."""
    # If LLVM can see how a seed was hashed, it may take many minutes over a loop that draws from it.
    return loops.computed_once(_folded, seed, data)


@jax.jit
def _folded(seed: Array, data: ArrayLike) -> Array:
    offset = jnp.array(_GOLDEN_RATIO, jnp.uint32)
    left = _mix(seed[0] + _mix(seed[1] + offset) + jnp.asarray(data).astype(jnp.uint32))
    right = _mix(seed[1] ^ _mix(left + offset))
    return jnp.stack([left + _mix(right), right])


# Like the other kernels' `jit`, these are here so that repeated calls are traced once.
@functools.partial(jax.jit, static_argnums=2)
def _words(seed: Array, start: Array, count: int) -> Array:
    return _mix(_mix(lax.iota(jnp.uint32, count) + (seed[0] + start)) ^ seed[1])


@functools.partial(jax.jit, static_argnums=(2, 3))
def _uniform(seed: Array, start: Array, count: int, dtype: DTypeLike) -> Array:
    digits = min(jnp.finfo(dtype).nmant, 31)
    steps = (_words(seed, start, count) >> (32 - digits)).astype(jnp.int32)
    return (steps.astype(dtype) + 0.5) * 2.0**-digits


class _Ahead(NamedTuple):
    """A stretch of a stream, which can be used only within the trace that made it."""

    trace: Any
    start: int
    uniforms: Array


class Stream:
    """Independent draws from one seed: each call takes the next stretch of a counter.

    The counter moves while JAX traces, so a stream must not outlive the function that made it.
    """

    def __init__(self, seed: Array) -> None:
        self._seed = seed
        self.position = 0
        self._ahead: _Ahead | None = None

    def _reserve(self, shape: tuple[int, ...]) -> tuple[np.uint32, int]:
        start, count = self.position, math.prod(shape)
        self.position += count
        return np.uint32(start), count

    def skip(self, count: int) -> None:
        self.position += count

    def bits(self, *shape: int) -> Array:
        """Uniform 32-bit words."""
        return _words(self._seed, *self._reserve(shape)).reshape(shape)

    def uniform(self, *shape: int, dtype: DTypeLike = jnp.float32) -> Array:
        """Uniform numbers strictly between 0 and 1, so that every inverse CDF stays finite."""
        if not loops.are_cheap() and len(shape) == 2 and shape[0] in _FEW_ROWS:
            # The same numbers, but a GPU can then draw each row in the kernel that uses it.
            return jnp.stack([self.uniform(shape[1], dtype=dtype) for _ in range(shape[0])])
        start, count = self._reserve(shape)
        if loops.are_cheap() and count in _SHORT_DRAWS and dtype == jnp.float32:
            return self._drawn_ahead(int(start), count).reshape(shape)
        return _uniform(self._seed, start, count, dtype).reshape(shape)

    def uniform_at(self, position: Array | int, count: int, dtype: DTypeLike) -> Array:
        """What `uniform` would give from that position, without moving on."""
        return _uniform(self._seed, jnp.uint32(position), count, dtype)

    def _drawn_ahead(self, start: int, count: int) -> Array:
        """The numbers that `uniform` would give, from one vectorised loop that short draws share."""
        ahead, trace = self._ahead, get_opaque_trace_state()
        if ahead is None or ahead.trace != trace or start + count > ahead.start + len(ahead.uniforms):
            length = min(_DRAWS_AHEAD * count, 3 * _SHORT_DRAWS.stop)
            uniforms = loops.apart(lambda seed: _uniform(seed, np.uint32(start), length, jnp.float32), self._seed)
            ahead = self._ahead = _Ahead(trace, start, uniforms)
        return lax.slice_in_dim(ahead.uniforms, start - ahead.start, start - ahead.start + count)

    def normal(self, *shape: int) -> Array:
        return draws.normal(self.uniform(*shape), self.uniform(*shape))

    def cauchy(self, *shape: int) -> Array:
        return draws.cauchy(self.uniform(*shape))
