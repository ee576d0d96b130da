"""From the arguments that `Solver` and `minimize` share to an engine, checking them on the way."""

from typing import Any

import numpy as np

from jaxde.algorithms.auto import choose
from jaxde.core.checks import whole_number
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.one_run import plan
from jaxde.one_run.engine import Engine
from jaxde.one_run.record import Recorder
from jaxde.one_run.refine import reserve
from jaxde.user_problem.bounds import Region, is_scalar, read_points
from jaxde.user_problem.values import Value, describe, is_real


def build_engine(
    region: Region,
    like: Value,
    *,
    algorithm: Any,
    max_evals: Any,
    x0: PyTree,
    target: Any,
    patience: Any,
    history: Any,
    platform: str,
    refine: bool = False,
) -> Engine:
    """`like` has the shapes of the objective's value."""
    layout, space, points = region.layout, region.space, read_points(region, x0)
    budget = 10_000 * layout.dim if max_evals is None else whole_number("max_evals", max_evals)
    patience = None if patience is None else whole_number("patience", patience)
    history = whole_number("history", history, least=0, most=budget)
    searched = budget - (max(reserve(layout.dim, budget, len(points)), 0) if refine else 0)
    method = choose(algorithm, layout.dim, searched, len(points))
    sizes = method.sizes(layout.dim, searched)
    for name, room in (("max_evals", budget), ("the algorithm's population", sizes.first)):
        if len(points) > room:
            raise ValueError(f"x0 has {len(points)} points but {name} is {room}: raise it, or pass fewer")
    value_type = _value_type(layout, like)
    recorder = Recorder(_read_target(target, value_type), budget, searched, patience, history)
    batches = plan.make_plan(sizes, method.least_batches, plan.wants_lockstep(platform))
    return Engine(space, points, recorder, layout, method, batches, value_type, like.constraints)


def _value_type(layout: Layout, like: Value) -> np.dtype:
    """The points' type, unless the objective answers in a wider one."""
    wide = any(part.dtype == np.float64 and not part.weak_type for part in (like.f, like.ineq, like.eq))
    return np.dtype(np.float64) if wide else layout.dtype


def _read_target(target: Any, dtype: np.dtype) -> Any:
    if target is None:
        return None
    if isinstance(target, bool) or not is_scalar(target) or not is_real(target):
        raise TypeError(f"target is {describe(target)}: pass one real number")
    if is_traced(target):
        return target.astype(dtype)
    if np.isnan(target):
        raise ValueError("target is NaN: pass a number, or None for no target")
    with np.errstate(over="ignore"):
        return np.asarray(target, dtype)
