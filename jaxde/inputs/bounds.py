"""Reading the bounds that a user gives.

Concrete values are checked here, with NumPy, which compiles nothing. Traced ones are checked in the run.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.inputs import precision
from jaxde.inputs.precision import rounded

_MOST_MOVED = 1e-3  # so that π may be fixed, but not a date that rounding moves by hours


class _Missing:
    def __repr__(self) -> str:
        return "<required>"


MISSING: Any = _Missing()
"""The default of `upper`, so that a call in SciPy's style gets a helpful error."""


def is_scalar(node: Any) -> bool:
    return isinstance(node, numbers.Number) or getattr(node, "shape", None) == ()


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a number, or of evenly nested lists of numbers; None for anything else."""
    if is_scalar(node):
        return ()
    if type(node) not in (list, tuple, range):
        return None
    shapes = {_list_shape(item) for item in node} or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(node), *inner)


def is_numbers(node: Any) -> bool:
    """Lists of numbers stand for one array, rather than for a tree of scalars."""
    return _list_shape(node) is not None


def as_array(name: str, leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray) and leaf.dtype == object and any(item is None for item in leaf.flat):
        raise TypeError(f"{name} holds None, which is not a bound: give every variable finite bounds")
    try:
        array = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} holds {leaf!r}: pass real numbers, or evenly nested lists of them") from error
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} holds {leaf!r}: pass real numbers, or arrays of them")
    return array


def _float_type(*leaves: Any) -> np.dtype:
    """The type of the float arrays among `leaves`, or JAX's default if there are only plain numbers."""
    typed = [item for item in jax.tree.leaves(leaves) if hasattr(item, "dtype")]
    floats = [item for item in typed if jnp.issubdtype(item.dtype, jnp.floating)]
    firm = [jax.dtypes.canonicalize_dtype(item.dtype) for item in floats if not getattr(item, "weak_type", False)]
    return np.dtype(jnp.result_type(*firm, float))


def _paths_and_tree(bound: PyTree) -> tuple[list[tuple[str, Any]], Any]:
    leaves, tree = jax.tree.flatten_with_path(bound, is_leaf=is_numbers)
    return [(jax.tree_util.keystr(path), leaf) for path, leaf in leaves], tree


def _pair_leaves(lower: PyTree, upper: PyTree) -> tuple[Any, list[tuple[str, Any, Any]]]:
    """The common tree, and (path, lower, upper) for each of its leaves."""
    lows, tree = _paths_and_tree(upper if is_scalar(lower) else lower)
    highs, other_tree = _paths_and_tree(lower if is_scalar(upper) else upper)
    if is_scalar(lower) or is_scalar(upper):
        ends = [(lower, leaf) if is_scalar(lower) else (leaf, upper) for _, leaf in lows]
        return tree, [(path, *pair) for (path, _), pair in zip(lows, ends, strict=True)]
    if tree != other_tree:
        raise ValueError(f"lower is a {tree} but upper is a {other_tree}: give both the same structure")
    return tree, [(path, low, high) for (path, low), (_, high) in zip(lows, highs, strict=True)]


def _refuse_scipys_forms(lower: Any, upper: Any) -> None:
    if hasattr(lower, "lb") and hasattr(lower, "ub"):
        raise TypeError("lower is SciPy's Bounds: pass its two sides, bounds.lb, bounds.ub, as lower and upper")
    if upper is MISSING:
        raise TypeError(
            "upper is missing: pass all the lower bounds and then all the upper ones. "
            "For SciPy's bounds=[(low, high), ...], write lower, upper = zip(*bounds)"
        )


def refuse_functions(**points: PyTree) -> None:
    """An Equinox module holds its activations among its leaves, and they cannot be searched."""
    for name, point in points.items():
        for path, leaf in jax.tree.leaves_with_path(point):
            if path and callable(leaf):
                raise TypeError(
                    f"{name}{jax.tree_util.keystr(path)} is a function, not a number. Split a model with "
                    "params, static = eqx.partition(model, eqx.is_array), search params, "
                    "and call eqx.combine(params, static) inside fun"
                )


def _refuse_none(name: str, bound: Any, other: Any) -> None:
    """Refuse None in the place of a number. It is allowed for a leaf that was filtered out of a model."""
    if bound is None and (other is not None or name in ("lower", "upper")):
        raise TypeError(f"{name} is None, which is not a bound: give every variable finite bounds")
    if type(bound) in (list, tuple):
        leaves = jax.tree.leaves(bound)
        only_numbers = all(isinstance(leaf, numbers.Number) for leaf in leaves) and (
            leaves or name in ("lower", "upper")
        )
        alike = type(other) in (list, tuple) and len(other) == len(bound)
        in_numbers = only_numbers and all(each is None or is_numbers(each) for each in bound)
        for i, item in enumerate(bound):
            _refuse_none(f"{name}[{i}]", item, 0 if item is None and in_numbers else other[i] if alike else None)
    elif type(bound) is dict:
        for key, item in bound.items():
            _refuse_none(f"{name}[{key!r}]", item, other.get(key) if type(other) is dict else None)


def read_bounds(lower: PyTree, upper: PyTree, like: PyTree) -> tuple[Layout, list["Sides"]]:
    """The structure of a point, and each leaf's bounds. Two scalars take the structure of `like`, if there is one."""
    _refuse_scipys_forms(lower, upper)
    _refuse_none("lower", lower, upper)
    _refuse_none("upper", upper, lower)
    if like is not None and is_scalar(lower) and is_scalar(upper):
        examples, tree = _paths_and_tree(like)
        leaves = [(path, lower, upper, leaf) for path, leaf in examples]
    else:
        tree, pairs = _pair_leaves(lower, upper)
        leaves = [(*pair, 0) for pair in pairs]
    sides, dtypes = [], []
    for path, given_low, given_high, example in leaves:
        low, high = as_array(f"lower{path}", given_low), as_array(f"upper{path}", given_high)
        if low.shape != high.shape and () not in (low.shape, high.shape):
            raise ValueError(
                f"lower{path} has shape {low.shape} but upper{path} has shape {high.shape}: "
                "give both the same shape, or make one a scalar"
            )
        dtypes.append(_float_type(given_low, given_high, example))
        sides.append(Sides.of(low, high, low.shape or high.shape or as_array(f"x0{path}", example).shape))
    layout = Layout(tree, tuple(side.low.shape for side in sides), tuple(dtypes))
    if layout.dim == 0:
        raise ValueError(f"lower={lower!r} and upper={upper!r} are empty: give at least one variable")
    return layout, sides


class Sides(NamedTuple):
    """One leaf's bounds. Those that are not traced have every digit that was typed."""

    low: Any
    high: Any

    @staticmethod
    def of(low: Any, high: Any, shape: tuple[int, ...]) -> "Sides":
        def exact(end: Any) -> Any:
            if is_traced(end):
                return jnp.broadcast_to(end, shape)
            return np.broadcast_to(end.astype(np.longdouble if end.dtype.kind in "iu" else np.float64), shape)

        return Sides(exact(low), exact(high))

    def finite(self, dtype: np.dtype, is_integer: np.ndarray) -> "Sides":
        """Replace an infinity by a large number, with room for a few such to be added."""
        far = np.where(is_integer, precision.largest_whole(dtype), float(jnp.finfo(dtype).max) / 4)
        low, high = (jnp if is_traced(end) else np for end in self)
        return Sides(low.where(self.low == -np.inf, -far, self.low), high.where(self.high == np.inf, far, self.high))

    def nearest(self, dtype: np.dtype) -> tuple[Any, Any]:
        return rounded(self.low, dtype), rounded(self.high, dtype)

    def inner(self, dtype: np.dtype, is_integer: np.ndarray) -> tuple[Any, Any]:
        """Rounded inward. A fixed variable has no inside, so it takes the nearest float."""
        xp: Any = jnp if is_traced(self) else np
        near_low, near_high = self.nearest(dtype)
        low = near_low if is_traced(self.low) else precision.at_least(self.low, dtype)
        high = near_high if is_traced(self.high) else precision.at_most(self.high, dtype)
        fixed = near_low == near_high
        low, high = xp.where(fixed, near_low, low), xp.where(fixed, near_high, high)
        if xp is jnp and is_integer.any():  # the run then ends with INVALID_BOUNDS
            low = jnp.where(
                is_integer & (jnp.maximum(-low, high) > float(precision.largest_whole(dtype))), jnp.nan, low
            )
        return low, high


def check_sides(layout: Layout, sides: list[Sides], marks: list[np.ndarray]) -> None:
    first = 0
    for side, dtype, mark in zip(sides, layout.dtypes, marks, strict=True):
        _check_leaf(layout, first, Sides(side.low.ravel(), side.high.ravel()), dtype, mark.ravel())
        first += mark.size


def _check_leaf(layout: Layout, first: int, sides: Sides, dtype: np.dtype, is_integer: np.ndarray) -> None:
    (low, high), nearest = sides, sides.nearest(dtype)

    def where(faulty: np.ndarray) -> list[tuple[int, str]]:
        return [(i, layout.entry(first + i)) for i in np.flatnonzero(faulty)[:1].tolist()]

    def interval(i: int) -> str:
        return f"[{float(low[i])}, {float(high[i])}]"

    for name, typed, near in zip(("lower", "upper"), sides, nearest, strict=True):
        for i, at in where(~np.isfinite(near)):
            remedy = (
                precision.remedy(dtype) if np.isfinite(typed[i]) else "give it finite bounds, or pass x0 and spread"
            )
            raise ValueError(f"{name}{at} is {near[i]} as a {dtype}: {remedy}")
    for i, at in where(nearest[0] > nearest[1]):
        raise ValueError(f"lower{at} = {nearest[0][i]!s} is above upper{at} = {nearest[1][i]!s}: swap them")
    for i, at in where(is_integer & (np.ceil(low) > high)):
        raise ValueError(f"x{at} is an integer, but {interval(i)} holds none: widen it")
    for i, at in where(is_integer & (np.maximum(-low, high) > precision.largest_whole(dtype))):
        raise ValueError(
            f"x{at} is an integer in {interval(i)}, but {dtype} cannot hold every integer beyond "
            f"±{precision.largest_whole(dtype):,}: {precision.remedy(dtype)}"
        )
    # One number may have been typed in two float types, or computed in two ways.
    printed = nearest[0].astype(str).astype(float) if (nearest[0] == nearest[1]).any() else nearest[0]
    is_as_typed = [(typed == nearest[0]) | (typed == printed) for typed in sides]
    fixed = (nearest[0] == nearest[1]) & (np.logical_and(*is_as_typed) | np.isclose(0.5 * low, 0.5 * high, 1e-15, 0))
    inner_low, inner_high = precision.at_least(low, dtype), precision.at_most(high, dtype)
    kept = 0.5 * inner_high.astype(high.dtype) - 0.5 * inner_low.astype(low.dtype)
    for i, at in where(~fixed & ~is_integer & ~(kept >= (1 - precision.MOST_LOST) * np.abs(0.5 * high - 0.5 * low))):
        raise ValueError(f"{dtype} is too coarse for x{at} in {interval(i)}: {precision.remedy(dtype)}")
    for i, at in where(fixed & ~is_as_typed[0] & (np.abs(low - nearest[0]) > _MOST_MOVED)):
        raise ValueError(
            f"x{at} is fixed at {float(low[i])}, which {dtype} rounds to {nearest[0][i]!s}: {precision.remedy(dtype)}"
        )
