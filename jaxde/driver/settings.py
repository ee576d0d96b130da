"""From the arguments that `Solver` and `minimize` share to an engine, checking them on the way."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxde.algorithms.auto import choose
from jaxde.core.checks import whole_number
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.driver import plan
from jaxde.driver.bounds import is_scalar, read_bounds, read_points
from jaxde.driver.engine import Engine
from jaxde.driver.objective import describe, real_array
from jaxde.driver.record import Recorder


def build_engine(
    lower: PyTree,
    upper: PyTree,
    *,
    algorithm: Any,
    max_evals: Any,
    x0: PyTree,
    target: Any,
    patience: Any,
    history: Any,
    find_like: Callable[[Layout], Any],
    platform: str,
) -> Engine:
    """`find_like` gives an example of the objective's value, once the shape of a point is known."""
    layout, box = read_bounds(lower, upper)
    points = read_points(layout, box, x0)
    budget = 10_000 * layout.dim if max_evals is None else whole_number("max_evals", max_evals)
    patience = None if patience is None else whole_number("patience", patience)
    history = whole_number("history", history, least=0, most=budget)
    method = choose(algorithm, layout.dim, budget, len(points))
    sizes = method.sizes(layout.dim, budget)
    for name, room in (("max_evals", budget), ("the algorithm's population", sizes.first)):
        if len(points) > room:
            raise ValueError(f"x0 has {len(points)} points but {name} is {room}: raise it, or pass fewer")
    value_type = _value_type(layout, find_like(layout))
    recorder = Recorder(_read_target(target, value_type), budget, patience, history)
    batches = plan.make_plan(sizes, method.least_batches, plan.wants_lockstep(platform))
    return Engine(box, points, recorder, layout, method, batches, value_type)


def _value_type(layout: Layout, like: Any) -> np.dtype:
    dtype = np.dtype(getattr(like, "dtype", layout.dtype))
    wide = dtype.itemsize == 8 and not getattr(like, "weak_type", False)
    return np.dtype(jnp.result_type(float)) if wide else layout.dtype


def _read_target(target: Any, dtype: np.dtype) -> Any:
    if target is None:
        return None
    if isinstance(target, bool) or not is_scalar(target) or real_array(target) is None:
        raise TypeError(f"target is {describe(target)}: pass one real number")
    if is_traced(target):
        return target.astype(dtype)
    if np.isnan(target):
        raise ValueError("target is NaN: pass a number, or None for no target")
    with np.errstate(over="ignore"):
        return np.asarray(target, dtype)
