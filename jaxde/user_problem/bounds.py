"""Reading the bounds and starting points that a user gives.

Concrete values are checked here, with NumPy, which compiles nothing. Traced ones are checked in the run.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.box import Box
from jaxde.core.checks import warn
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.space import Space
from jaxde.user_problem import precision
from jaxde.user_problem.precision import rounded


class _Missing:
    def __repr__(self) -> str:
        return "<required>"


MISSING: Any = _Missing()
"""The default of `upper`, so that a call in SciPy's style gets a helpful error."""


class Region(NamedTuple):
    """Where a user wants to search."""

    layout: Layout
    space: Space
    """Inside the bounds as they were typed."""
    nearest: Box
    """The bounds as JAX would round them, which is what becomes of an `x0` that lies on one."""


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


def _as_array(name: str, leaf: Any) -> Any:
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


def _refuse_none(name: str, bound: Any, other: Any) -> None:
    """None may stand for a leaf that was filtered out of a model, but not for a number."""
    if bound is None and (other is not None or name in ("lower", "upper")):
        raise TypeError(f"{name} is None, which is not a bound: give every variable finite bounds")
    if type(bound) in (list, tuple):
        leaves = jax.tree.leaves(bound)
        only_numbers = all(isinstance(leaf, numbers.Number) for leaf in leaves) and (
            leaves or name in ("lower", "upper")
        )
        alike = type(other) in (list, tuple) and len(other) == len(bound)
        for i, item in enumerate(bound):
            in_numbers = only_numbers and all(each is None or is_numbers(each) for each in bound)
            _refuse_none(f"{name}[{i}]", item, 0 if item is None and in_numbers else other[i] if alike else None)
    elif type(bound) is dict:
        for key, item in bound.items():
            _refuse_none(f"{name}[{key!r}]", item, other.get(key) if type(other) is dict else None)


def read_region(lower: PyTree, upper: PyTree, integer: PyTree) -> Region:
    """The structure of a point, and the flat box."""
    _refuse_scipys_forms(lower, upper)
    _refuse_none("lower", lower, upper)
    _refuse_none("upper", upper, lower)
    tree, leaves = _pair_leaves(lower, upper)
    sides, dtypes = [], []
    for path, given_low, given_high in leaves:
        low, high = _as_array(f"lower{path}", given_low), _as_array(f"upper{path}", given_high)
        if low.shape != high.shape and () not in (low.shape, high.shape):
            raise ValueError(
                f"lower{path} has shape {low.shape} but upper{path} has shape {high.shape}: "
                "give both the same shape, or make one a scalar"
            )
        sides.append(_Sides.of(low, high))
        dtypes.append(_float_type(given_low, given_high))
    layout = Layout(tree, tuple(side.low.shape for side in sides), tuple(dtypes))
    if layout.dim == 0:
        raise ValueError(f"lower={lower!r} and upper={upper!r} are empty: give at least one variable")
    marks = _read_marks(layout, integer)
    xp: Any = jnp if is_traced(lower, upper) else np
    if xp is np:
        _check_sides(layout, sides, marks)

    def box(pairs: list[tuple[Any, Any]]) -> Box:
        return Box(*(layout.flatten(list(ends), xp=xp) for ends in zip(*pairs, strict=True)))

    inner = box([side.inner(dtype, mark) for side, dtype, mark in zip(sides, dtypes, marks, strict=True)])
    whole = np.concatenate([mark.ravel() for mark in marks])
    nearest = box([side.nearest(dtype) for side, dtype in zip(sides, dtypes, strict=True)])
    return Region(layout, Space(inner, tuple(whole.tolist()) if whole.any() else None), nearest)


class _Sides(NamedTuple):
    """One leaf's bounds. Those that are not traced have every digit that was typed."""

    low: Any
    high: Any

    @staticmethod
    def of(low: Any, high: Any) -> "_Sides":
        shape = low.shape or high.shape

        def exact(end: Any) -> Any:
            if is_traced(end):
                return jnp.broadcast_to(end, shape)
            return np.broadcast_to(end.astype(np.longdouble if end.dtype.kind in "iu" else np.float64), shape)

        return _Sides(exact(low), exact(high))

    def nearest(self, dtype: np.dtype) -> tuple[Any, Any]:
        return rounded(self.low, dtype), rounded(self.high, dtype)

    def inner(self, dtype: np.dtype, whole: np.ndarray) -> tuple[Any, Any]:
        """Rounded inward. A fixed variable has no inside, so it takes the nearest float."""
        xp: Any = jnp if is_traced(self) else np
        near_low, near_high = self.nearest(dtype)
        low = near_low if is_traced(self.low) else precision.at_least(self.low, dtype)
        high = near_high if is_traced(self.high) else precision.at_most(self.high, dtype)
        fixed = near_low == near_high
        low, high = xp.where(fixed, near_low, low), xp.where(fixed, near_high, high)
        if xp is jnp and whole.any():  # the run then ends with INVALID_BOUNDS
            low = jnp.where(whole & (jnp.maximum(-low, high) > float(precision.largest_whole(dtype))), jnp.nan, low)
        return low, high


def _check_sides(layout: Layout, sides: list[_Sides], marks: list[np.ndarray]) -> None:
    first = 0
    for side, dtype, mark in zip(sides, layout.dtypes, marks, strict=True):
        _check_leaf(layout, first, _Sides(side.low.ravel(), side.high.ravel()), dtype, mark.ravel())
        first += mark.size


def _check_leaf(layout: Layout, first: int, sides: _Sides, dtype: np.dtype, whole: np.ndarray) -> None:
    (low, high), nearest = sides, sides.nearest(dtype)

    def where(faulty: np.ndarray) -> list[tuple[int, str]]:
        return [(i, layout.entry(first + i)) for i in np.flatnonzero(faulty)[:1].tolist()]

    def interval(i: int) -> str:
        return f"[{float(low[i])}, {float(high[i])}]"

    for name, typed, near in zip(("lower", "upper"), sides, nearest, strict=True):
        for i, at in where(~np.isfinite(near)):
            remedy = precision.remedy(dtype) if np.isfinite(typed[i]) else "give it finite bounds"
            raise ValueError(f"{name}{at} is {near[i]} as a {dtype}: {remedy}")
    for i, at in where(nearest[0] > nearest[1]):
        raise ValueError(f"lower{at} = {nearest[0][i]!s} is above upper{at} = {nearest[1][i]!s}: swap them")
    for i, at in where(whole & (np.ceil(low) > high)):
        raise ValueError(f"x{at} is an integer, but {interval(i)} holds none: widen it")
    for i, at in where(whole & (np.maximum(-low, high) > precision.largest_whole(dtype))):
        raise ValueError(
            f"x{at} is an integer in {interval(i)}, but {dtype} cannot hold every integer beyond "
            f"±{precision.largest_whole(dtype):,}: {precision.remedy(dtype)}"
        )
    # One number may have been typed in two float types, or computed in two ways.
    printed = nearest[0].astype(str).astype(float) if (nearest[0] == nearest[1]).any() else nearest[0]
    is_as_typed = [(typed == nearest[0]) | (typed == printed) for typed in sides]
    fixed = (nearest[0] == nearest[1]) & (np.logical_and(*is_as_typed) | np.isclose(0.5 * low, 0.5 * high, 1e-15, 0))
    kept = 0.5 * precision.at_most(high, dtype).astype(high.dtype) - 0.5 * precision.at_least(low, dtype).astype(
        low.dtype
    )
    for i, at in where(~fixed & ~whole & ~(kept >= (1 - precision.MOST_LOST) * np.abs(0.5 * high - 0.5 * low))):
        raise ValueError(f"{dtype} is too coarse for x{at} in {interval(i)}: {precision.remedy(dtype)}")
    for i, at in where(fixed & ~is_as_typed[0]):
        warn(f"x{at} is fixed at {float(low[i])}, which {dtype} rounds to {nearest[0][i]!s}: {precision.remedy(dtype)}")


def _leaves_like(name: str, layout: Layout, point: PyTree) -> list[Any]:
    try:
        leaves = layout.tree.flatten_up_to(point)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}={point!r} is not shaped like lower, which is a {layout.tree}") from error
    return [_as_array(name, leaf) for leaf in leaves]


def _read_marks(layout: Layout, integer: PyTree) -> list[np.ndarray]:
    """Which variables of each leaf are integers."""
    if is_traced(integer):
        raise TypeError("integer is traced, but it shapes the program: pass plain booleans, static under jax.jit")
    if integer is None or is_scalar(integer):
        marks = [np.asarray(False if integer is None else integer)] * len(layout.shapes)
    else:
        marks = _leaves_like("integer", layout, integer)
    for mark, shape in zip(marks, layout.shapes, strict=True):
        if mark.shape not in (shape, ()) or not ((mark == 0) | (mark == 1)).all():
            raise ValueError(f"integer holds {mark!r}: pass booleans, or 0 and 1, shaped like lower, here {shape}")
    return [np.broadcast_to(mark != 0, shape) for mark, shape in zip(marks, layout.shapes, strict=True)]


def _stack_points(layout: Layout, x0: PyTree, xp: Any) -> Array:
    leaves = _leaves_like("x0", layout, x0)
    shapes = [leaf.shape for leaf in leaves]
    leading = shapes[0][:1] if len(shapes[0]) > len(layout.shapes[0]) else ()
    if shapes != [(*leading, *shape) for shape in layout.shapes]:
        raise ValueError(
            f"x0 has shape {', '.join(map(str, shapes))}: pass a point shaped like lower, "
            f"{', '.join(map(str, layout.shapes))}, or several stacked along a first axis"
        )
    return layout.flatten(list(map(rounded, leaves, layout.dtypes)), leading or (1,), xp)


def read_points(region: Region, x0: PyTree) -> Array:
    """One point, several stacked, or a list of them, as the rows of a matrix."""
    layout, space, box = region
    xp: Any = jnp if is_traced(x0) else np
    if x0 is None:
        return xp.zeros((0, layout.dim), layout.dtype)
    try:
        points = _stack_points(layout, x0, xp)
    except (TypeError, ValueError):
        if jax.tree_util.treedef_is_leaf(layout.tree) or not isinstance(x0, list | tuple) or not x0:
            raise
        points = xp.concatenate([_stack_points(layout, point, xp) for point in x0])
    if space.integer is not None and not is_traced(points):
        for row, i in np.argwhere(np.array(space.integer) & (points != np.rint(points))):
            raise ValueError(f"x0{layout.entry(i)} = {points[row, i]!s} is not whole, but is an integer: round it")
    if not is_traced(points, box):
        for row, i in np.argwhere(~box.holds(points)):
            raise ValueError(
                f"x0{layout.entry(i)} = {points[row, i]!s} is outside its bounds, "
                f"[{box.lower[i]!s}, {box.upper[i]!s}]: move it inside, or widen them"
            )
    xp = jnp if is_traced(points, box) else np
    for near, inner in ((box.lower, space.box.lower), (box.upper, space.box.upper)):
        points = xp.where(points == near[None], inner[None], points)
    return points
