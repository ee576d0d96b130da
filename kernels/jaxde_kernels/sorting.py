"""Ranking the live entries of a fixed-size array."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde_kernels import loops
from jaxde_kernels.loops import entry, piece, repeat, with_piece
from jaxde_kernels.masked import extent

_FEWEST_DIGITS = 12
_BLOCK, _VECTOR = 128, 32  # XLA would split a longer sum than that


def _ordinal(values: Array) -> Array:
    """Each float's place among all floats, as an integer."""
    signed = jnp.dtype(f"i{values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(values, signed)
    return jnp.where(bits < 0, signed.type(jnp.iinfo(signed).min) - bits, bits)


def masked_argsort(values: Array, mask: Array, floor: Array, tier: Array | None = None) -> Array:
    """Positions by ascending value, earlier first among ties, with those outside the mask last.

    Entries marked by `tier` follow all the unmarked ones. No value may be NaN, or under its `floor`.

    One integer key holds both value and position, which sorts six times faster than `argsort`. The key
    keeps a value's distance from `floor`, so with the best value as the floor a converged
    population sorts exactly. Values tie if those distances share their leading bits: with a thousand
    entries, 48 bits in float64 and 17 in float32.
    """
    count, width = len(values), 8 * values.dtype.itemsize
    position_bits = max(count - 1, 1).bit_length()
    value_bits = width - position_bits - (tier is not None)
    exponent_bits = width.bit_length() - 1
    if value_bits - exponent_bits < _FEWEST_DIGITS:
        group = jnp.where(mask, 0 if tier is None else tier.astype(jnp.int32), 2)
        return jnp.lexsort((jnp.where(mask, values, 0), group)).astype(jnp.int32)

    values = jnp.where(mask, values, floor)  # with one reader, a gather that made them is fused on a GPU
    steps = lax.bitcast_convert_type(_ordinal(values) - _ordinal(floor), jnp.dtype(f"uint{width}"))
    word = steps.dtype.type
    # As a float, the distance sheds low bits only where it is large.
    floating = lax.bitcast_convert_type(steps.astype(values.dtype) + 1, word)
    floating -= lax.bitcast_convert_type(jnp.ones((), values.dtype), word)
    excess_bits = max(jnp.finfo(values.dtype).nmant + exponent_bits - value_bits, 0)
    key = jnp.minimum(floating >> excess_bits, word(2**value_bits - 2))
    if tier is not None:
        key |= tier.astype(word) << value_bits
    key = jnp.where(mask, key, word(2 ** (width - position_bits) - 1))
    packed = _sorted((key << position_bits) | lax.iota(word, count), extent(mask))
    return (packed & word(2**position_bits - 1)).astype(jnp.int32)


def _sorted(keys: Array, count: Array) -> Array:
    """Sort distinct keys, of which those after the first `count` are the greatest and in order already."""
    if not loops.are_cheap():
        return lax.sort(keys, is_stable=False)
    if len(keys) <= _BLOCK:
        return _blocks_sorted(keys, count)
    # Most of a population survives a generation, and stays in order. Only the others need sorting.
    in_order, kept, others = _split(keys, count)
    others = _blocks_merged(_blocks_sorted(others, count - kept), count - kept)
    return _merged(keys, (in_order, np.int32(0), kept), (others, np.int32(0), count - kept))


def _split(keys: Array, count: Array) -> tuple[Array, Array, Array]:
    """Split the first `count` keys into those that exceed all before them, how many they are, and the others."""

    def add(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        in_order, kept, others, highest = carry
        key = piece(keys, i)  # it goes to both, and only one of them moves on
        in_order, others = with_piece(in_order, kept, key), with_piece(others, i - kept, key)
        return in_order, kept + (key[0] >= highest).astype(jnp.int32), others, lax.max(highest, key[0])

    return repeat(count, add, (keys, np.int32(0), keys, keys[0]))[:3]


def _blocks_sorted(keys: Array, count: Array) -> Array:
    """Rank each of the first `count` keys within its block by counting, which is vectorised and has no branch."""
    width = min(_BLOCK, len(keys) + -len(keys) % _VECTOR)
    greatest = np.array(np.iinfo(keys.dtype).max, keys.dtype)
    live = jnp.where(lax.iota(jnp.int32, len(keys)) < count, keys, greatest)
    padded = jnp.pad(live, (0, -len(keys) % width), constant_values=greatest)

    def place(i: Array, placed: Array) -> Array:
        first, key = i & -_BLOCK, entry(padded, i)
        below = sum((piece(padded, first + at, _VECTOR) < key).astype(key.dtype) for at in range(0, width, _VECTOR))
        return with_piece(placed, first + jnp.sum(below).astype(jnp.int32), key[None])

    return repeat(count, place, keys)


def _blocks_merged(keys: Array, count: Array) -> Array:
    def double_runs(level: Array, runs: Array) -> Array:
        length = _BLOCK << level

        def merge_pair(pair: Array, merged: Array) -> Array:
            first = 2 * length * pair
            middle, end = lax.min(first + length, count), lax.min(first + 2 * length, count)
            return _merged(merged, (runs, first, middle), (runs, middle, end))

        return repeat(lax.div(count + 2 * length - 1, 2 * length), merge_pair, runs)

    return repeat(32 - lax.clz(lax.div(count - 1, np.int32(_BLOCK))), double_runs, keys)


_Run = tuple[Array, Any, Array]
"""An array, and the start and end of a stretch of it that is in order."""


def _merged(target: Array, left: _Run, right: _Run) -> Array:
    """`target` with the two runs merged into it, from the position at which the left one starts."""
    (left_keys, start, left_end), (right_keys, right_start, right_end) = left, right

    def add(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        target, i = carry
        j = right_start + place - i
        a, b = entry(left_keys, i), entry(right_keys, j)
        is_left = (j >= right_end) | (i < left_end) & (a < b)
        return with_piece(target, place, lax.select(is_left, a, b)[None]), i + is_left.astype(jnp.int32)

    return repeat(left_end + right_end - right_start, add, (target, start), start)[0]
