"""Control flow that stays cheap under `vmap`, where a batched condition would run every branch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")


@custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane of any enclosing `vmap`, as one unbatched boolean."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(axis_size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


def select(flag: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over pytrees. A leaf that both share is passed on untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


@custom_vmap
def _own_lane(flag: Array) -> Array:
    """`flag`, for code that runs only if `any_lane(flag)`: without a `vmap`, it is known to hold."""
    return jnp.ones_like(flag)


@_own_lane.def_vmap
def _own_lane_batched(axis_size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, batched[0]


def varying_like(make_flag: Callable[[], Array], tree: Tree) -> Tree:
    """The same values, typed to differ between devices wherever the flag does.

    Inside `shard_map`, loops and branches insist that such types match. XLA removes the selects.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flag = make_flag()
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), tree)


def either(flag: Array, chosen: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """One branch or the other. Under `vmap` both run, and nothing waits for the flag."""
    return lax.cond(flag, *(lambda way=way: varying_like(lambda: flag, way()) for way in (chosen, otherwise)))


def when(flag: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where `flag` holds, else `otherwise`. Costs nothing unless some lane needs it."""
    return either(any_lane(flag), lambda: select(_own_lane(flag), compute(), otherwise), lambda: otherwise)


def map_in_chunks(work: Callable[..., Tree], *stacked: Any, most: int | None) -> Tree:
    """`vmap(work)(*stacked)`, taking at `most` so many at once."""
    count = len(jax.tree.leaves(stacked)[0])
    if most is None or count <= most:
        return jax.vmap(work)(*stacked)
    # A remainder would compile `work` a second time.
    chunk = max(size for size in range(1, most + 1) if count % size == 0)
    chunks = jax.tree.map(lambda leaf: leaf.reshape(count // chunk, chunk, *leaf.shape[1:]), stacked)
    done = lax.map(lambda one: jax.vmap(work)(*one), chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), done)
