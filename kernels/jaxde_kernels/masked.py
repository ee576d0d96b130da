"""Reading, writing and compacting the live entries of fixed-size arrays."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde_kernels import loops
from jaxde_kernels.loops import entry, piece, repeat, with_piece

_BLOCK, _MOST_SELECTED = 32, 8


def take(values: Array, indices: Array) -> Array:
    """`values[indices]` for indices known to be in range, which spares the checks."""
    if loops.are_cheap() and indices.shape == (1,):  # a slice is vectorised with the arithmetic on it, and a gather not
        return piece(values, indices[0])
    if not loops.are_cheap() and values.ndim == 1 and 0 < len(values) <= _MOST_SELECTED:  # a GPU fuses selects readily
        return lax.select_n(indices, *(jnp.broadcast_to(value, indices.shape) for value in values))
    rest = tuple(range(indices.ndim, indices.ndim + values.ndim - 1))
    rows = lax.GatherDimensionNumbers(offset_dims=rest, collapsed_slice_dims=(0,), start_index_map=(0,))
    at = lax.expand_dims(indices, [indices.ndim])
    return lax.gather(values, at, rows, (1, *values.shape[1:]), mode="promise_in_bounds")


def put(target: Array, indices: Array, values: Array, where: Array) -> Array:
    """`target` with `values` at a vector of distinct `indices`, for the entries marked by `where`."""
    if loops.are_cheap():
        return _put_in_turn(target, indices, values, where)
    nowhere = len(target) + lax.iota(indices.dtype, len(indices))  # each its own, so that all indices are unique
    at = lax.expand_dims(jnp.where(where, indices, nowhere), [1])
    rows = lax.ScatterDimensionNumbers(tuple(range(1, target.ndim)), (0,), (0,))
    return lax.scatter(target, at, values, rows, unique_indices=True, mode="drop")


def put_first(target: Array, indices: Array, values: Array, count: Array) -> Array:
    """Write the first `count` values at their indices, as `put` does."""
    if loops.are_cheap():
        return repeat(count, lambda i, target: with_piece(target, entry(indices, i), piece(values, i)), target)
    return put(target, indices, values, lax.iota(jnp.int32, len(indices)) < count)


def overwrite(target: Array, indices: Array, values: Array, where: Array) -> Array:
    """As `put` for vectors, but an index may come up again, and then the last value stays on every backend."""
    if loops.are_cheap():
        return _put_in_turn(target, indices, values, where)
    writers = jnp.where(where, lax.iota(jnp.int32, len(indices)), -1)
    last = jnp.full(len(target), -1, jnp.int32).at[indices].max(writers, mode="drop", wrap_negative_indices=False)
    return jnp.where(last >= 0, take(values, jnp.maximum(last, 0)), target)


def _put_in_turn(target: Array, indices: Array, values: Array, where: Array) -> Array:
    def write(i: Array, target: Array) -> Array:
        index = entry(indices, i)
        return with_piece(target, index, lax.select(entry(where, i), piece(values, i), piece(target, index)))

    return repeat(extent(where), write, target)


def extent(mask: Array) -> Array:
    """The length of the shortest prefix that has every marked entry."""
    return jnp.max(jnp.where(mask, lax.iota(jnp.int32, len(mask)) + 1, 0))


def unlisted(length: int, indices: Array) -> Array:
    """A mask of the positions that are not among `indices`."""
    mask = jnp.ones(length, bool)
    if loops.are_cheap():
        return repeat(len(indices), lambda i, mask: with_piece(mask, entry(indices, i), np.zeros(1, bool)), mask)
    return mask.at[indices].set(False, mode="promise_in_bounds")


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


def count_of(mask: Array) -> Array:
    """How many entries are true. Where `count_before` is needed too, a GPU has no kernel to launch for this."""
    if loops.are_cheap():
        return jnp.sum(mask, dtype=jnp.int32)
    return count_before(mask)[-1] + mask[-1].astype(jnp.int32)


def compact(values: Array, keep: Array, length: int) -> Array:
    """The first `length` kept values in their order, then zeros."""
    if not loops.are_cheap():
        return put(jnp.zeros(length, values.dtype), count_before(keep), values, keep)

    def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, end = carry  # one that is not kept is written too, and then written over
        return with_piece(kept, end, piece(values, i)), end + entry(keep, i).astype(jnp.int32)

    kept, end = repeat(len(values), add, (jnp.zeros(length + 1, values.dtype), np.int32(0)))
    return with_piece(kept, end, np.zeros(1, values.dtype))[:length]


def first_unlisted(length: int, indices: Array, count: int) -> Array:
    """The first `count` positions that are not among `indices`, given that there are this many."""
    positions = lax.iota(jnp.int32, length)
    if loops.are_cheap():
        return compact(positions, unlisted(length, indices), count)
    # A sort takes a GPU fewer launches than `compact` does.
    return lax.sort(positions.at[indices].set(length, mode="promise_in_bounds"), is_stable=False)[:count]


def closed_up(values: Array, positions: Array, count: Array) -> tuple[Array, Array]:
    """Put the first `count` values in the order of their `positions`, which are a permutation, with no gaps.

    Returns that vector, and where each value is in it. Past `count`, both hold leftovers.
    """
    numbers = lax.iota(jnp.int32, len(positions))
    is_kept = numbers < count
    if loops.are_cheap():
        places = take(count_before(put_first(jnp.zeros_like(is_kept), positions, is_kept, count)), positions)
        return put_first(values, places, values, count), places
    keys = jnp.where(is_kept, positions, len(positions))
    order = lax.sort((keys, numbers), is_stable=False)[1]
    return take(values, order), keys.at[order].set(numbers, unique_indices=True, mode="promise_in_bounds")
