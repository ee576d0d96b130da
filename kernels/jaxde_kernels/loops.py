"""Loops over the live entries of an array. Inside one CPU kernel they cost what they would in C.

A primitive that has such a form uses it if `are_cheap()`, and otherwise works on whole arrays, to the same result.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

from jaxde_kernels.lanes import Tree, varying_axes, varying_over

# Part of the key of every `jit`, so that a function is traced anew for each form.
_varying_axes = jax.make_user_context(None)


def looping(axes: frozenset[Any] | None) -> contextlib.AbstractContextManager[Any]:
    """Trace the looping forms, for arrays that differ along these axes of a `shard_map`. None traces the others."""
    return _varying_axes(axes)


def are_cheap() -> bool:
    return _varying_axes.value is not None


def varying(tree: Tree) -> Tree:
    """Mark values as differing between devices as the inputs do. Loops and branches insist that types match."""
    return varying_over(_varying_axes.value, tree)


def repeat(count: Array | int, body: Callable[[Array, Any], Any], carry: Any, start: ArrayLike = 0) -> Any:
    """`carry = body(i, carry)` for i from `start` up to `count`."""

    def step(pair: tuple[Array, Any]) -> tuple[Array, Any]:
        return varying((lax.add(pair[0], np.int32(1)), body(*pair)))

    first = varying((lax.convert_element_type(start, np.int32), carry))
    return lax.while_loop(lambda pair: pair[0] < count, step, first)[1]


def piece(array: Array, start: Array, length: int = 1) -> Array:
    """Take this many rows from `start`, which is moved back if they would pass the end."""
    return lax.dynamic_slice_in_dim(array, _unsigned(start), length)


def entry(array: Array, index: Array) -> Array:
    return lax.squeeze(piece(array, index), [0])


def with_piece(array: Array, start: ArrayLike, rows: Any) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, _unsigned(start), 0)


def _unsigned(index: ArrayLike) -> Array:
    """Such an index needs no test for being negative."""
    return lax.convert_element_type(index, np.uint32)


def barrier(tree: Tree) -> Tree:
    """`lax.optimization_barrier`, but an array that is the same on all devices keeps that type."""
    leaves, structure = jax.tree.flatten(tree)
    axes = list(map(varying_axes, leaves))
    alike = {each: [leaf for leaf, own in zip(leaves, axes, strict=True) if own == each] for each in axes}
    behind = {each: iter(lax.optimization_barrier(group)) for each, group in alike.items()}
    return jax.tree.unflatten(structure, [next(behind[each]) for each in axes])


def apart(work: Callable[..., Tree], *inputs: Any, **marks: str) -> Tree:
    """`work(*inputs)` as a call that XLA will not inline, and so cannot repeat inside all that use its result."""

    # JAX 0.10 fails on such a call with a single large result, so there is a second, which the barrier keeps alive.
    def with_second(*inputs: Any) -> tuple[Tree, Any]:
        result = work(*inputs)
        return result, varying_over(varying_axes(result), np.int32(0))

    return barrier(set_xla_metadata(jax.jit(with_second)(*inputs), inlineable="false", **marks))[0]


def map_rows(work: Callable[[Array], Tree], count: Array | int, rows: int, like: Any) -> Any:
    """Stack the single rows `work(i)`, whose types are `like`, for i up to `count`. The rest of the `rows` are 0."""

    def add(i: Array, done: Tree) -> Tree:
        return jax.tree.map(lambda column, row: with_piece(column, i, row), done, work(i))

    return repeat(count, add, jax.tree.map(lambda row: lax.full((rows, *row.shape[1:]), 0, row.dtype), like))


def computed_once(work: Callable[..., Tree], *inputs: Any) -> Tree:
    """`work(*inputs)`, which on a CPU XLA would otherwise work out again, and compile again, wherever it is used."""
    return apart(work, *inputs) if are_cheap() else work(*inputs)
