"""Sorting and compacting the live entries of fixed-size arrays."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde_kernels.lanes import any_lane, either

_FEWEST_DIGITS = 12
_BLOCK = 32
_LONG_SORT = 400


def take(values: Array, indices: Array) -> Array:
    """`values[indices]` for indices known to be in range, which spares the checks."""
    rest = tuple(range(indices.ndim, indices.ndim + values.ndim - 1))
    rows = lax.GatherDimensionNumbers(offset_dims=rest, collapsed_slice_dims=(0,), start_index_map=(0,))
    at = lax.expand_dims(indices, [indices.ndim])
    return lax.gather(values, at, rows, (1, *values.shape[1:]), mode="promise_in_bounds")


def put(target: Array, indices: Array, values: Array, where: Array) -> Array:
    """`target` with `values` at a vector of distinct `indices`, for the entries marked by `where`."""
    nowhere = len(target) + lax.iota(indices.dtype, len(indices))  # each its own, so that all indices are unique
    at = lax.expand_dims(jnp.where(where, indices, nowhere), [1])
    rows = lax.ScatterDimensionNumbers(tuple(range(1, target.ndim)), (0,), (0,))
    return lax.scatter(target, at, values, rows, unique_indices=True, mode="drop")


def _sum_before(counts: Array) -> Array:
    if len(counts) > _BLOCK:  # not `cumsum`, which brings 64-bit counters into a CUDA program
        blocks = jnp.pad(counts, (0, -len(counts) % _BLOCK)).reshape(-1, _BLOCK)
        before = _sum_before(jnp.sum(blocks, axis=1, dtype=jnp.int32))[:, None] + jax.vmap(_sum_before)(blocks)
        return before.reshape(-1)[: len(counts)]
    earlier = jnp.tri(len(counts), k=-1, dtype=bool)
    return jnp.sum(jnp.where(earlier, counts[None], 0), axis=1, dtype=jnp.int32)


def count_before(mask: Array) -> Array:
    """How many true entries precede each position. Counts bits, as `cumsum` is slow on a CPU."""
    block = min(len(mask), _BLOCK)
    blocks = jnp.pad(mask, (0, -len(mask) % block)).reshape(-1, block)
    bit = (1 << jnp.arange(block, dtype=jnp.uint32))[None, :]
    words = jnp.sum(jnp.where(blocks, bit, 0), axis=1, dtype=jnp.uint32)
    counts = lax.population_count(words[:, None] & (bit - 1)).astype(jnp.int32)
    if len(words) > 1:
        totals = lax.population_count(words).astype(jnp.int32)
        counts += _sum_before(totals)[:, None]
    return counts.reshape(-1)[: len(mask)]


def compact(values: Array, keep: Array, length: int) -> Array:
    """The first `length` kept values in their order, then zeros."""
    return put(jnp.zeros(length, values.dtype), count_before(keep), values, keep)


def _ordinal(values: Array) -> Array:
    """Each float's place among all floats, as an integer."""
    signed = jnp.dtype(f"i{values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), signed)
    return jnp.where(lax.bitcast_convert_type(values, signed) < 0, -magnitude, magnitude)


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
    packed = _sorted((key << position_bits) | lax.iota(word, count), mask)
    return (packed & word(2**position_bits - 1)).astype(jnp.int32)


def _sorted(keys: Array, mask: Array) -> Array:
    """Given that the keys outside the mask are the greatest, and are in order already."""
    whole, head = partial(lax.sort, is_stable=False), len(keys) // 4

    def on_cpu(keys: Array) -> Array:  # most generations are small
        def of_head() -> Array:
            return lax.dynamic_update_slice(keys, whole(keys[:head]), [np.int32(0)])

        return either(any_lane(jnp.any(mask[head:])), lambda: whole(keys), of_head)

    return whole(keys) if len(keys) < _LONG_SORT else lax.platform_dependent(keys, cpu=on_cpu, default=whole)


def nth_smallest(values: Array, n: Array) -> Array:
    """Counting from 0, among values that are not negative. As integers, they sort on XLA's fast path."""
    return lax.bitcast_convert_type(take(lax.sort(_ordinal(values), is_stable=False), n), values.dtype)
