"""Turning records into what the user gets. Records of NumPy arrays stay so, which compiles nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.result import History, Minima, Points, Result
from jaxde.engine.engine import Engine
from jaxde.engine.record import Record, Recorder


def result_of(record: Record, engine: Engine, layout: Layout, has_runs: bool) -> Result:
    """Make the result of one record, or of stacked ones."""
    recorder, constraints = engine.recorder, engine.spec.constraints
    xp = np if isinstance(record.x, np.ndarray) else jnp
    fun, violation = _shown(record.best, xp)
    return Result(
        x=layout.unflatten(record.x),
        fun=fun,
        violation=violation,
        feasible=violation == 0,
        nfev=record.nfev,
        nit=xp.maximum(record.generations - 1, 0),
        status=record.status,
        success=violation == 0,
        history=_history(record, recorder, layout, xp),
        _has_runs=has_runs,
        stderr=record.stderr,
        minima=_minima(record, layout, xp),
        points=_points(record, recorder, layout, constraints, xp),
    )


def _shown(fitness: Fitness, xp: Any) -> tuple[Array, Array]:
    """The value and the violation, both inf where the evaluation failed."""
    if fitness.violation is None:
        return fitness.f, xp.where(fitness.failed, fitness.f, xp.zeros_like(fitness.f))
    return xp.where(fitness.failed, fitness.violation, fitness.f), fitness.violation


def _or_best(is_filled: Any, rows: Array, record: Record, layout: Layout, xp: Any) -> Any:
    """The rows as points. Those that were never filled repeat the best point."""
    return layout.unflatten(xp.where(is_filled[..., None], rows, record.x[..., None, :]))


def _history(record: Record, recorder: Recorder, layout: Layout, xp: Any) -> History:
    marks = xp.broadcast_to(recorder.marks if recorder.history else np.zeros(0, np.int32), record.history.f.shape)
    is_reached = marks <= record.nfev[..., None]
    past = jax.tree.map(lambda seen, last: xp.where(is_reached, seen, last[..., None]), record.history, record.best)
    rows = record.history_x if recorder.history else record.x[..., None, :][..., :0, :]
    x = None if rows is None else _or_best(is_reached, rows, record, layout, xp)
    return History(marks, *_shown(past, xp), x, *(() if record.first is None else _shown(record.first, xp)))


def _minima(record: Record, layout: Layout, xp: Any) -> Minima | None:
    if (found := record.minima) is None:
        return None
    return Minima(_or_best(found.f < np.inf, found.x, record, layout, xp), found.f)


def _points(record: Record, recorder: Recorder, layout: Layout, constraints: int, xp: Any) -> Points | None:
    """The logbook, with as many rows as the longest run has, or under a transformation as it could have."""
    if (logbook := record.logbook) is None:
        return None
    logbook = logbook if xp is np else logbook.first_rows(recorder.budget)
    rows = np.arange(logbook.x.shape[-2], dtype=np.int32)
    is_filled = rows.reshape((1,) * logbook.size.ndim + (-1,)) < logbook.size[..., None]
    is_full = xp is np and is_filled.all()  # and then need not be copied
    x = layout.unflatten(logbook.x) if is_full else _or_best(is_filled, logbook.x, record, layout, xp)
    return Points(x, *_shown(logbook.fitness.map(lambda column: xp.where(is_filled, column, np.inf)), xp), constraints)
