"""Control flow that stays cheap under `vmap`, where a batched condition would run every branch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")

_is_in_lockstep = jax.make_user_context(False)  # part of the key of every `jit`, so each form has its own trace


def in_lockstep(work: Callable[..., Tree], *inputs: Any) -> Tree:
    """`work(*inputs)` for an accelerator, which takes branches itself but must ask the host about loops."""
    with _is_in_lockstep(True):
        return work(*inputs)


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
    """Mark the tree's values as differing between devices wherever the flag does.

    Inside `shard_map`, loops and branches insist that such types match. XLA removes the selects.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    flag = make_flag()
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), tree)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which any leaf may differ."""
    traced = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in traced))


def varying_over(axes: frozenset[Any], tree: Tree) -> Tree:
    """Mark the tree's values as differing along these axes too."""

    def cast(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def either(flag: Array, chosen: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """One branch or the other. Under `vmap` both run, and nothing waits for the flag."""
    return lax.cond(flag, *(lambda way=way: varying_like(lambda: flag, way()) for way in (chosen, otherwise)))


def when(flag: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` where `flag` holds, else `otherwise`. Costs nothing unless some lane needs it."""
    return either(any_lane(flag), lambda: select(_own_lane(flag), compute(), otherwise), lambda: otherwise)


def once(flag: Array, work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`work(state)` if `flag` holds in any lane. It must leave the state of the other lanes as it is.

    On a CPU this is a loop of at most one pass, as XLA updates a loop's arrays in place but copies those of a branch.
    """
    if _is_in_lockstep.value:
        return either(any_lane(flag), lambda: work(state), lambda: state)

    def one_pass(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return carry[0] & False, varying_like(lambda: flag, work(carry[1]))

    return lax.while_loop(lambda carry: carry[0], one_pass, (any_lane(flag), varying_like(lambda: flag, state)))[1]


def changed_if(flag: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`change(state)` where `flag` holds. Unlike `when`, it copies nothing if no lane needs it."""
    return once(flag, lambda state: select(_own_lane(flag), change(state), state), state)


def usually_changed_if(flag: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """As `changed_if`, for a flag that in lockstep nearly always holds in some lane. A branch would only add copies."""
    return select(flag, change(state), state) if _is_in_lockstep.value else changed_if(flag, change, state)


def unless_spared(is_needed: Array, work: Callable[[], Tree], without: Callable[[], Tree]) -> Tree:
    """`work()`, which is always right. A CPU does `without()` where that will do; in lockstep it would save nothing."""
    return work() if _is_in_lockstep.value else either(is_needed, work, without)


def in_blocks(count: Array, add: Callable[[Array, Tree], Tree], total: Tree, all_at_once: Callable[[], Tree]) -> Tree:
    """`total = add(i, total)` for this many blocks. In lockstep a loop would wait, so it takes one or all."""
    if _is_in_lockstep.value:
        return either(any_lane(count > 1), all_at_once, lambda: add(jnp.int32(0), total))
    return lax.fori_loop(jnp.int32(0), count, add, total)


def zeros_of(shapes: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def or_zeros(flag: Array, compute: Callable[[], Tree]) -> Tree:
    """`compute()` where `flag` holds, else zeros."""
    compute = jax.jit(compute, inline=True)  # so that it is traced once
    return when(flag, compute, zeros_of(jax.eval_shape(compute)))
