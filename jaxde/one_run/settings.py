"""From the arguments that `Solver` and `minimize` share to an engine, checking them on the way."""

from typing import Any

import numpy as np

from jaxde.algorithms import recipes
from jaxde.core.checks import LARGEST_COUNT, whole_number
from jaxde.core.layout import Layout
from jaxde.core.pytree import is_traced
from jaxde.core.value import Value
from jaxde.one_run.engine import Engine
from jaxde.one_run.record import Recorder
from jaxde.stages.task import Task
from jaxde.user_problem.bounds import is_scalar
from jaxde.user_problem.region import Region
from jaxde.user_problem.values import describe, is_real

_UNLIMITED = LARGEST_COUNT - 2**24  # leaves room for a batch beyond it


def build_engine(
    region: Region,
    like: Value,
    *,
    algorithm: Any,
    max_evals: Any,
    target: Any,
    patience: Any,
    history: Any,
    batch_size: Any,
    expected: int | None = None,
    **circumstances: Any,
) -> Engine:
    """`like` has the shapes of the objective's value, and `circumstances` are fields of the task.

    A timed search is planned for the evaluations that are `expected`, if anything is known of those.
    """
    layout, space, _, points = region
    is_timed = circumstances.get("is_timed", False)
    usual = 10_000 * layout.dim if max_evals is None else whole_number("max_evals", max_evals)
    budget = _UNLIMITED if is_timed and max_evals is None else usual
    history = whole_number("history", history, least=0, most=budget)
    if history and is_timed and max_evals is None:
        raise ValueError("history is taken at shares of max_evals, which max_time alone leaves open: pass both")
    if len(points) > budget:
        raise ValueError(f"x0 has {len(points)} points but max_evals is {budget}: raise it, or pass fewer")
    task = Task(
        whole=tuple(space.whole.tolist()),
        budget=max(min(expected or usual, usual), len(points)),
        given=len(points),
        dtype=layout.dtype,
        value_type=_value_type(layout, like),
        inequalities=len(like.ineq),
        equalities=len(like.eq),
        patience=None if patience is None else whole_number("patience", patience),
        residuals=like.structure(layout.dim),
        batch=None if batch_size is None else whole_number("batch_size", batch_size, most=2**20),
        roams=space.home is not None,
        **circumstances,
    )
    stage = recipes.search(recipes.named(algorithm), task)
    dearest = stage.slopes.cost if stage.slopes else 1
    recorder = Recorder(_read_target(target, task.value_type), budget, history, dearest, task.is_noisy)
    engine = Engine(
        space, points if len(points) else None, recorder, layout, task, stage, task.batch or stage.lanes(task)
    )
    return engine.ending_at(budget if is_timed else None)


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
