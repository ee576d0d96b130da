"""The data that a user hands to `fun`, and the ways in which JAX would spoil it."""

import collections
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxde.core.pytree import PyTree
from jaxde.inputs.precision import ENABLE_X64, is_spoilt_by_float32, remedy
from jaxde.objective import narrowing
from jaxde.objective.trace import Trace


def is_table(value: Any) -> bool:
    """Whether a leaf is something like a pandas Series, which NumPy takes for an array and JAX does not."""
    return hasattr(type(value), "__array__") and not isinstance(value, np.ndarray | np.generic | jax.Array)


def readings(args: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    """`args` as they are, for a `fun` that uses a table's methods; then with tables as columns; then as arrays."""
    yield args
    tables = [leaf for leaf in jax.tree.leaves(args) if is_table(leaf)]
    if any(hasattr(table, "columns") for table in tables):
        yield jax.tree.map(lambda leaf: _columns(leaf) if is_table(leaf) else leaf, args)
    if tables:
        yield jax.tree.map(lambda leaf: np.asarray(leaf) if is_table(leaf) else leaf, args)


def _columns(table: Any) -> Any:
    if not hasattr(table, "columns"):
        return np.asarray(table)
    return collections.OrderedDict((name, np.asarray(table[name])) for name in table.columns)


def _check_narrowing(name: str, array: Any) -> None:
    """Refuse a 64-bit NumPy array that JAX's 32 bits would spoil."""
    array = np.asarray(array)
    if array.dtype.kind not in "iuf" or (narrow := jax.dtypes.canonicalize_dtype(array.dtype)) == array.dtype:
        return
    if array.dtype.kind in "iu" and not np.array_equal(array.astype(narrow), array):
        raise ValueError(
            f"{name} holds integers such as {max(array.ravel().tolist(), key=abs):,}, which would wrap around "
            f"in JAX's 32 bits: subtract an origin and convert them to floats, or {ENABLE_X64}"
        )
    if array.dtype.kind == "f" and is_spoilt_by_float32(array):
        finite = array[np.isfinite(array)]
        raise ValueError(
            f"{name} holds numbers from {finite.min()} to {finite.max()}, which JAX's float32 would blur: "
            f"{remedy(narrow)}. If that does no harm, pass them as float32"
        )


def check_leaves(fun: Any, args: PyTree) -> None:
    """Refuse what JAX would spoil, among the leaves that are passed to it as arrays."""
    for name, tree in (("fun", fun), ("args", args)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            if isinstance(leaf, np.ndarray | np.generic):
                _check_narrowing(name + jax.tree_util.keystr(path), leaf)


def check_closure(trace: Trace) -> bool:
    """Refuse what JAX has spoilt in a trace. Returns whether its NumPy arrays are as they are now."""
    pairs = list(narrowing.copies_in(trace))
    for array, _ in pairs:
        _check_narrowing("an array that fun reads", array)
    return not any(narrowing.is_stale(*pair) for pair in pairs)


def refuse_refs(*trees: PyTree) -> None:
    """A search evaluates `fun` in batches, in no fixed order and on several threads, so it cannot share a `Ref`."""
    if any(isinstance(leaf, jax.Ref) for leaf in jax.tree.leaves(trees)):
        raise TypeError(
            "fun uses a jax.new_ref from its closure or from args, which a search cannot share: "
            "read it first, as in args=(ref[...],). A Ref that fun makes for itself is fine"
        )
