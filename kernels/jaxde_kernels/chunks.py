"""Working through rows in pieces of one size, so that the work is compiled once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde_kernels.lanes import Tree, any_lane, varying_like
from jaxde_kernels.masked import compact, put


def map_in_chunks(work: Callable[..., Tree], *stacked: Any, most: int | None) -> Tree:
    """`vmap(work)(*stacked)`, taking `most` rows or fewer at once."""
    count = len(jax.tree.leaves(stacked)[0])
    if most is None or count <= most:
        return jax.vmap(work)(*stacked)
    # A remainder would compile `work` a second time, so the last entry is repeated to fill even chunks.
    rounds = -(-count // most)
    chunk = -(-count // rounds)

    def cut(leaf: Array) -> Array:
        filled = jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1:], (rounds * chunk - count, *leaf.shape[1:]))])
        return filled.reshape(rounds, chunk, *leaf.shape[1:])

    done = lax.map(lambda one: jax.vmap(work)(*one), jax.tree.map(cut, stacked))
    return jax.tree.map(lambda leaf: leaf.reshape(rounds * chunk, *leaf.shape[2:])[:count], done)


def on_first_rows(work: Callable[..., Tree], count: Array, *stacked: Any, grain: int) -> Tree:
    """`work(*stacked)` for the first `count` rows, `grain` at a time. The rest get 0, or their own result."""
    rows = len(jax.tree.leaves(stacked)[0])

    def piece(first: Array) -> Tree:
        # A piece of all rows is the same in every pass, and XLA would do it before the loop, even for no pass at all.
        first, tied = lax.optimization_barrier((first, stacked)) if grain == rows else (first, stacked)
        return work(*jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, grain), tied))

    return _in_pieces(piece, partial(lax.dynamic_update_slice_in_dim, axis=0), count, grain, rows)


def on_marked_rows(work: Callable[..., Tree], mask: Array, *stacked: Any, grain: int) -> Tree:
    """`work(*stacked)` for the marked rows, packed `grain` at a time. Row 0 fills the last piece. The rest get 0."""
    rows, count = len(mask), jnp.sum(mask, dtype=jnp.int32)
    marked = compact(jnp.arange(rows, dtype=jnp.int32), mask, rows + -rows % grain)

    def piece(first: Array) -> Tree:
        return work(*jax.tree.map(lambda leaf: leaf[lax.dynamic_slice_in_dim(marked, first, grain)], stacked))

    def store(done: Array, new: Array, first: Array) -> Array:
        counts = first + jnp.arange(grain, dtype=jnp.int32) < count
        return put(done, lax.dynamic_slice_in_dim(marked, first, grain), new, counts)

    return _in_pieces(piece, store, count, grain, rows)


def _in_pieces(
    piece: Callable[[Array], Tree], store: Callable[..., Array], count: Array, grain: int, rows: int
) -> Tree:
    piece = jax.jit(piece, inline=True)  # so that it is traced once

    def add(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        first, done = carry
        done = jax.tree.map(lambda old, new: store(old, new, first), done, piece(first))
        return first + grain, varying_like(lambda: count > 0, done)

    zero = jnp.int32(0)
    blank = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape[1:]), leaf.dtype), jax.eval_shape(piece, zero))
    blank = varying_like(lambda: count > 0, blank)
    return lax.while_loop(lambda carry: any_lane(carry[0] < count), add, (zero, blank))[1]


def one_by_one(work: Callable[..., Any], *stacked: Any) -> Any:
    """Like `vmap`, but each row pays only for the branches that it takes. A lone row needs no loop."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return lax.map(lambda row: work(*row), stacked)
    return jax.tree.map(lambda leaf: leaf[None], work(*jax.tree.map(lambda leaf: leaf[0], stacked)))
