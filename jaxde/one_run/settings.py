"""From the arguments that `Solver` and `minimize` share to an engine, checking them on the way."""

from typing import Any

import numpy as np

from jaxde.algorithms import recipes
from jaxde.core.checks import whole_number
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.value import Value
from jaxde.one_run import backend
from jaxde.one_run.engine import Engine
from jaxde.one_run.record import Recorder
from jaxde.stages.stage import Task
from jaxde.user_problem.bounds import Region, is_scalar, read_points
from jaxde.user_problem.values import describe, is_real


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
    slopes_cost: int = 0,
    is_noisy: bool = False,
) -> Engine:
    """`like` has the shapes of the objective's value."""
    layout, space, points = region.layout, region.space, read_points(region, x0)
    budget = 10_000 * layout.dim if max_evals is None else whole_number("max_evals", max_evals)
    patience = None if patience is None else whole_number("patience", patience)
    history = whole_number("history", history, least=0, most=budget)
    if len(points) > budget:
        raise ValueError(f"x0 has {len(points)} points but max_evals is {budget}: raise it, or pass fewer")
    types, constraints = (layout.dtype, _value_type(layout, like)), (len(like.ineq), len(like.eq))
    lockstep = backend.wants_lockstep(platform)
    task = Task(
        tuple(space.whole.tolist()),
        budget,
        len(points),
        *types,
        *constraints,
        lockstep,
        patience,
        is_noisy,
        like.structure(layout.dim),
        slopes_cost,
    )
    stage = recipes.search(recipes.named(algorithm), task)
    recorder = Recorder(
        _read_target(target, task.value_type), budget, history, stage.slopes.cost if stage.slopes else 1, is_noisy
    )
    return Engine(space, points if len(points) else None, recorder, layout, task, stage, stage.lanes(task))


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
