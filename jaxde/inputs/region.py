"""Reading all that is shaped like a point: the bounds, `x0`, `spread` and the marks."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.box import Box
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.space import Space
from jaxde.inputs.bounds import as_array, check_sides, is_scalar, read_bounds, refuse_functions
from jaxde.inputs.labels import check_labels
from jaxde.inputs.marks import read_marks
from jaxde.inputs.precision import rounded

_ROUNDING_ERRORS = 4


class Region(NamedTuple):
    """Where a user wants to search."""

    layout: Layout
    space: Space
    """The space to search, which lies inside the bounds as they were typed."""
    nearest: Box
    """The bounds as JAX would round them, which is what becomes of an `x0` that lies on one."""
    x0: Array
    """A row for each point."""


def read_region(
    lower: PyTree,
    upper: PyTree,
    integer: PyTree = None,
    log: PyTree = None,
    x0: PyTree = None,
    spread: PyTree = None,
    categorical: PyTree = None,
) -> Region:
    refuse_functions(lower=lower, upper=upper, x0=x0)
    if spread is not None and x0 is None:
        raise ValueError("spread says how far from x0 to look first, but there is no x0: pass one")
    layout, sides = read_bounds(lower, upper, x0)
    check_labels(lower=lower, upper=upper, x0=x0, spread=spread, integer=integer, log=log, categorical=categorical)
    by_log, is_label = read_marks("log", layout, log), read_marks("categorical", layout, categorical)
    is_integer = list(map(np.logical_or, read_marks("integer", layout, integer), is_label))
    for i in np.flatnonzero(_joined(by_log) & _joined(is_label)).tolist():
        raise ValueError(f"log and categorical both mark x{layout.entry(i)}, but labels have no order: leave one out")
    xp: Any = jnp if is_traced(lower, upper) else np
    if xp is np:
        _check_positive(layout, _joined([side.low for side in sides]), _joined(by_log))
    if spread is not None:
        sides = [side.finite(dtype, mark) for side, dtype, mark in zip(sides, layout.dtypes, is_integer, strict=True)]
    if xp is np:
        check_sides(layout, sides, is_integer)

    def box(pairs: list[tuple[Any, Any]]) -> Box:
        return Box(*(layout.flatten(list(ends), xp=xp) for ends in zip(*pairs, strict=True)))

    inner = box([side.inner(dtype, mark) for side, dtype, mark in zip(sides, layout.dtypes, is_integer, strict=True)])
    nearest = box([side.nearest(dtype) for side, dtype in zip(sides, layout.dtypes, strict=True)])
    flags = map(_joined, (is_integer, by_log, is_label))
    integers, logs, labels = (tuple(flat.tolist()) if flat.any() else None for flat in flags)
    space = Space(inner, integers, logs, labels)
    points = _read_points(layout, space, nearest, x0)
    home = None if spread is None else _home(space, points, _read_spread(layout, spread))
    return Region(layout, dataclasses.replace(space, home=home), nearest, points)


def read_point(x: PyTree) -> Region:
    """A region that is one point."""
    try:
        layout, sides = read_bounds(x, x, like=None)
    except (TypeError, ValueError) as error:
        raise type(error)(f"x={x!r} is not a point: pass an array of numbers, or a pytree of them") from error
    leaves = [side.nearest(dtype)[0] for side, dtype in zip(sides, layout.dtypes, strict=True)]
    point = layout.flatten(leaves, xp=jnp if is_traced(x) else np)
    if not is_traced(point) and not np.isfinite(point).all():
        raise ValueError(f"x={x!r} is not finite: pass the best point of a fit")
    return Region(layout, Space(Box(point, point)), Box(point, point), point[None])


def read_stacked_points(name: str, region: Region, points: PyTree) -> Array:
    """Points that are stacked along any leading axes, as rows."""
    layout, xp = region.layout, jnp if is_traced(points, region.space) else np
    leaves = _leaves_like(name, layout, points)
    leading = leaves[0].shape[: leaves[0].ndim - len(layout.shapes[0])]
    if not leading or [leaf.shape for leaf in leaves] != [(*leading, *shape) for shape in layout.shapes]:
        raise ValueError(
            f"{name} has points of shape {', '.join(str(leaf.shape) for leaf in leaves)}: pass points shaped like "
            f"lower, {', '.join(map(str, layout.shapes))}, stacked along a first axis"
        )
    rows = layout.flatten(list(map(rounded, leaves, layout.dtypes)), leading, xp).reshape(-1, layout.dim)
    return _within_typed_bounds(rows, region.space, region.nearest)


def _within_typed_bounds(points: Array, space: Space, nearest: Box) -> Array:
    """A coordinate that was typed as a bound goes where that bound has gone."""
    xp = jnp if is_traced(points, nearest) else np
    for near, inner in ((nearest.lower, space.box.lower), (nearest.upper, space.box.upper)):
        points = xp.where(points == near[None], inner[None], points)
    return points


def _joined(leaves: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([leaf.ravel() for leaf in leaves])


def _check_positive(layout: Layout, lower: np.ndarray, by_log: np.ndarray) -> None:
    for i in np.flatnonzero(by_log & (lower <= 0)).tolist():
        raise ValueError(
            f"log marks x{layout.entry(i)}, whose lower bound is {float(lower[i])}: a logarithm needs it above 0"
        )


def _leaves_like(name: str, layout: Layout, point: PyTree) -> list[Any]:
    try:
        leaves = layout.tree.flatten_up_to(point)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name}={point!r} is not shaped like lower, which is a {layout.tree}") from error
    return [as_array(name, leaf) for leaf in leaves]


def _read_spread(layout: Layout, spread: PyTree) -> Array:
    xp, count = jnp if is_traced(spread) else np, len(layout.shapes)
    leaves = [as_array("spread", spread)] * count if is_scalar(spread) else _leaves_like("spread", layout, spread)
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        is_sound = is_traced(leaf) or ((leaf > 0) & np.isfinite(rounded(leaf, layout.dtype))).all()
        if leaf.shape not in (shape, ()) or leaf.dtype == bool or not is_sound:
            raise ValueError(f"spread holds {leaf!r}: pass finite numbers above 0, shaped like lower, here {shape}")
    return layout.flatten(list(map(xp.broadcast_to, leaves, layout.shapes)), xp=xp)


def _home(space: Space, x0: Array, spread: Array) -> Box:
    """Within `spread` of the points. A logarithm goes as far down as it goes up. A bad traced spread gives NaN."""
    is_traced_here = is_traced(space, x0, spread)
    xp: Any = jnp if is_traced_here else np
    lower, upper = space.box.lower, space.box.upper
    least, most = (xp.clip(xp.nan_to_num(end), lower, upper) for end in (xp.min(x0, axis=0), xp.max(x0, axis=0)))
    finest = xp.maximum(256 * np.finfo(x0.dtype).eps * xp.maximum(-least, most), space.is_integer)
    reach = xp.where((spread > 0) & (spread < np.inf), xp.maximum(spread, finest), np.nan).astype(x0.dtype)
    with np.errstate(all="ignore"):
        below = xp.where(np.array(space.log or False), least * (least / (least + reach)), least - reach)
        home = Box(xp.maximum(below, lower), xp.minimum(most + reach, upper))
    if space.labels is not None:  # none is nearer than another
        home = Box(
            xp.where(np.array(space.labels), lower, home.lower), xp.where(np.array(space.labels), upper, home.upper)
        )
    return lax.stop_gradient(home) if is_traced_here else home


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


def _read_points(layout: Layout, space: Space, box: Box, x0: PyTree) -> Array:
    """Read one point, several stacked, or a list of them, as the rows of a matrix."""
    xp: Any = jnp if is_traced(x0) else np
    if x0 is None:
        return xp.zeros((0, layout.dim), layout.dtype)
    try:
        points = _stack_points(layout, x0, xp)
    except (TypeError, ValueError):
        if jax.tree_util.treedef_is_leaf(layout.tree) or not isinstance(x0, list | tuple) or not x0:
            raise
        points = xp.concatenate([_stack_points(layout, point, xp) for point in x0])
    points = _without_rounding_errors(points, box, layout)
    if space.integer is not None and not is_traced(points):
        for row, i in np.argwhere(np.array(space.integer) & (points != np.rint(points))):
            raise ValueError(f"x0{layout.entry(i)} = {points[row, i]!s} is not whole, but is an integer: round it")
    if not is_traced(points, box):
        for row, i in np.argwhere(~box.holds(points)):
            raise ValueError(
                f"x0{layout.entry(i)} = {points[row, i]!s} is outside its bounds, "
                f"[{box.lower[i]!s}, {box.upper[i]!s}]: move it inside, or widen them"
            )
    return _within_typed_bounds(points, space, box)


def _without_rounding_errors(points: Array, box: Box, layout: Layout) -> Array:
    """Move a coordinate onto the bound that it overshoots by a rounding error, as a computed start may."""
    xp: Any = jnp if is_traced(points, box) else np
    inside, eps = xp.clip(points, box.lower[None], box.upper[None]), max(jnp.finfo(kind).eps for kind in layout.dtypes)
    # The error is of the size of the box, unless its far side stands for infinity.
    size = xp.maximum(xp.abs(box.lower), xp.abs(box.upper))[None]
    size = xp.where(size < np.finfo(points.dtype).max / 8, size, xp.maximum(xp.abs(inside), 1))
    with np.errstate(all="ignore"):
        return xp.where(xp.abs(points - inside) <= _ROUNDING_ERRORS * float(eps) * size, inside, points)
