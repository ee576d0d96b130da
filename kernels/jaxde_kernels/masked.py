"""Sorting and compacting the live entries of fixed-size arrays."""

import jax.numpy as jnp
from jax import Array, lax

_FEWEST_DIGITS = 12
_BLOCK = 32


def take(values: Array, indices: Array) -> Array:
    """`values[indices]` for indices known to be in range, which spares the checks."""
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(target: Array, indices: Array, values: Array, where: Array) -> Array:
    """`target` with `values` at `indices`, for the entries marked by `where`."""
    indices = jnp.where(where, indices, len(target))
    return target.at[indices].set(values, mode="drop", wrap_negative_indices=False)


def count_before(mask: Array) -> Array:
    """How many true entries precede each position. Counts bits, as `cumsum` is slow on a CPU."""
    blocks = jnp.pad(mask, (0, -len(mask) % _BLOCK)).reshape(-1, _BLOCK)
    bit = (1 << jnp.arange(_BLOCK, dtype=jnp.uint32))[None, :]
    words = jnp.sum(jnp.where(blocks, bit, 0), axis=1, dtype=jnp.uint32)
    within = lax.population_count(words[:, None] & (bit - 1)).astype(jnp.int32)
    if len(words) > 1:
        totals = lax.population_count(words).astype(jnp.int32)
        within += (jnp.cumsum(totals, dtype=jnp.int32) - totals)[:, None]
    return within.reshape(-1)[: len(mask)]


def compact(values: Array, keep: Array, length: int) -> Array:
    """The first `length` kept values in their order, then zeros."""
    return put(jnp.zeros(length, values.dtype), count_before(keep), values, keep)


def _steps_above_least(values: Array, mask: Array) -> Array:
    """How many floats lie between each value and the least masked one, as an unsigned integer."""
    signed, unsigned = (jnp.dtype(f"{kind}{values.dtype.itemsize}") for kind in "iu")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), signed)
    ordinal = jnp.where(lax.bitcast_convert_type(values, signed) < 0, -magnitude, magnitude)
    least = jnp.min(jnp.where(mask, ordinal, jnp.iinfo(signed).max))
    return lax.bitcast_convert_type(ordinal - least, unsigned)


def masked_argsort(values: Array, mask: Array, tier: Array | None = None) -> Array:
    """Positions by ascending value, earlier first among ties, with those outside the mask last.

    Entries marked by `tier` follow all the unmarked ones. No value may be NaN.

    One integer key holds both value and position, which sorts six times faster than `argsort`. The key
    keeps a value's distance from its tier's least, so the least always comes first and a converged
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

    if tier is None:
        steps = _steps_above_least(values, mask)
    else:
        steps = jnp.where(tier, *(_steps_above_least(values, mask & part) for part in (tier, ~tier)))
    word = steps.dtype.type
    # As a float, the distance sheds low bits only where it is large.
    floating = lax.bitcast_convert_type(steps.astype(values.dtype) + 1, word)
    floating -= lax.bitcast_convert_type(jnp.ones((), values.dtype), word)
    excess_bits = max(jnp.finfo(values.dtype).nmant + exponent_bits - value_bits, 0)
    key = jnp.minimum(floating >> excess_bits, word(2**value_bits - 2))
    if tier is not None:
        key |= tier.astype(word) << value_bits
    key = jnp.where(mask, key, word(2 ** (width - position_bits) - 1))
    packed = lax.sort((key << position_bits) | lax.iota(word, count), is_stable=False)
    return (packed & word(2**position_bits - 1)).astype(jnp.int32)
