"""Control flow that stays cheap under `vmap`, where a batched condition would run every branch."""

from collections.abc import Callable
from typing import TypeVar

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


def when(flag: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`change(state)` where `flag` holds, else `state`. Costs nothing unless some lane needs it."""
    return lax.cond(any_lane(flag), lambda old: select(flag, change(old), old), lambda old: old, state)
