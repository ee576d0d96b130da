"""Reading the bounds and starting points that a user gives.

Concrete values are checked here, with NumPy, which compiles nothing. Traced ones are checked in the run.
"""

import inspect
import numbers
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.box import Box
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.space import Space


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
    try:
        array = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} holds {leaf!r}: pass real numbers, or evenly nested lists of them") from error
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} holds {leaf!r}: pass real numbers, or arrays of them")
    return array


def _rounded(array: Any, dtype: np.dtype) -> Any:
    with np.errstate(over="ignore"):  # what overflows is reported as not finite
        return array.astype(dtype)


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


def read_bounds(lower: PyTree, upper: PyTree) -> tuple[Layout, Box]:
    """The structure of a point, and the flat box."""
    tree, leaves = _pair_leaves(lower, upper)
    xp: Any = jnp if is_traced(lower, upper) else np
    lows, highs = [], []
    for path, given_low, given_high in leaves:
        low, high = _as_array(f"lower{path}", given_low), _as_array(f"upper{path}", given_high)
        if low.shape != high.shape and () not in (low.shape, high.shape):
            raise ValueError(
                f"lower{path} has shape {low.shape} but upper{path} has shape {high.shape}: "
                "give both the same shape, or make one a scalar"
            )
        dtype, shape = _float_type(given_low, given_high), low.shape or high.shape
        lows.append(xp.broadcast_to(_rounded(low, dtype), shape))
        highs.append(xp.broadcast_to(_rounded(high, dtype), shape))
    layout = Layout(tree, tuple(low.shape for low in lows), tuple(low.dtype for low in lows))
    if layout.dim == 0:
        raise ValueError(f"lower={lower!r} and upper={upper!r} are empty: give at least one variable")
    box = Box(layout.flatten(lows, xp=xp), layout.flatten(highs, xp=xp))
    if xp is np:
        _check_box(layout, box)
    return layout, box


def _check_box(layout: Layout, box: Box) -> None:
    for name, bound in (("lower", box.lower), ("upper", box.upper)):
        for i in np.flatnonzero(~np.isfinite(bound)).tolist():
            raise ValueError(f"{name}{layout.entry(i)} is {bound[i]} as a {layout.dtype}: give it finite bounds")
    for i in np.flatnonzero(box.lower > box.upper).tolist():
        at = layout.entry(i)
        raise ValueError(f"lower{at} = {box.lower[i]!s} is above upper{at} = {box.upper[i]!s}: swap them")


def _leaves_like(name: str, layout: Layout, point: PyTree) -> list[Any]:
    try:
        leaves = layout.tree.flatten_up_to(point)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}={point!r} is not shaped like lower, which is a {layout.tree}") from error
    return [_as_array(name, leaf) for leaf in leaves]


def read_integers(layout: Layout, box: Box, integer: PyTree) -> Space:
    """The box, with the variables that `integer` marks held to whole numbers."""
    if integer is None:
        return Space(box)
    if is_traced(integer):
        raise TypeError("integer is traced, but it shapes the program: pass plain booleans, static under jax.jit")
    marks = (
        [np.asarray(integer)] * len(layout.shapes) if is_scalar(integer) else _leaves_like("integer", layout, integer)
    )
    for mark, shape in zip(marks, layout.shapes, strict=True):
        if mark.dtype != bool or mark.shape not in (shape, ()):
            raise ValueError(f"integer holds {mark!r}: pass booleans shaped like lower, here {shape}")
    whole = np.concatenate([np.broadcast_to(*pair).ravel() for pair in zip(marks, layout.shapes, strict=True)])
    if not is_traced(box):
        for i in np.flatnonzero(whole & (np.ceil(box.lower) > box.upper)).tolist():
            raise ValueError(
                f"x{layout.entry(i)} is an integer, but [{box.lower[i]!s}, {box.upper[i]!s}] holds none: widen it"
            )
    return Space(box, tuple(whole.tolist()) if whole.any() else None)


def _stack_points(layout: Layout, x0: PyTree, xp: Any) -> Array:
    leaves = _leaves_like("x0", layout, x0)
    shapes = [leaf.shape for leaf in leaves]
    leading = shapes[0][:1] if len(shapes[0]) > len(layout.shapes[0]) else ()
    if shapes != [(*leading, *shape) for shape in layout.shapes]:
        raise ValueError(
            f"x0 has shape {', '.join(map(str, shapes))}: pass a point shaped like lower, "
            f"{', '.join(map(str, layout.shapes))}, or several stacked along a first axis"
        )
    rounded = [_rounded(leaf, dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)]
    return layout.flatten(rounded, leading or (1,), xp)


def read_points(layout: Layout, space: Space, x0: PyTree) -> Array:
    """One point, several stacked, or a list of them, as the rows of a matrix."""
    xp: Any = jnp if is_traced(x0) else np
    if x0 is None:
        return xp.zeros((0, layout.dim), layout.dtype)
    try:
        points = _stack_points(layout, x0, xp)
    except (TypeError, ValueError):
        if jax.tree_util.treedef_is_leaf(layout.tree) or not isinstance(x0, list | tuple) or not x0:
            raise
        points = xp.concatenate([_stack_points(layout, point, xp) for point in x0])
    box = space.box
    if space.integer is not None and not is_traced(points):
        for row, i in np.argwhere(np.array(space.integer) & (points != np.rint(points))):
            raise ValueError(f"x0{layout.entry(i)} = {points[row, i]!s} is not whole, but is an integer: round it")
    if not is_traced(points, box):
        for row, i in np.argwhere(~box.holds(points)):
            raise ValueError(
                f"x0{layout.entry(i)} = {points[row, i]!s} is outside its bounds, "
                f"[{box.lower[i]!s}, {box.upper[i]!s}]: move it inside, or widen them"
            )
    return points


def warn_if_narrowed(**given: PyTree) -> None:
    """One warning for all the float64 arrays that JAX is about to round to float32."""
    if jnp.result_type(float) == np.float64:
        return
    narrowed = [
        name
        for name, tree in given.items()
        if any(str(getattr(leaf, "dtype", "")) == "float64" for leaf in jax.tree.leaves(tree))
    ]
    if narrowed:
        warnings.warn(
            f"JAX rounds the float64 values in {' and '.join(narrowed)} to float32. To keep them, call "
            "jax.config.update('jax_enable_x64', True); to silence this, pass float32.",
            stacklevel=_frames_inside_package(),
        )


def _frames_inside_package() -> int:
    package = str(Path(__file__).parents[1])
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth
