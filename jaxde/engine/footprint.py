"""How much memory a search needs, worked out before it is compiled."""

from typing import Any

import jax
import numpy as np

from jaxde.core import memory
from jaxde.engine.engine import Engine
from jaxde.stages.spec import ProblemSpec

# As measured: the result is copied on its way out, and a step has temporary arrays beside the state.
_COPIES_OF_RESULTS, _COPIES_OF_STATES, _COPIES_OF_BATCHES = 6, 2.5, 6
_LARGEST_HISTORY_OF_POINTS = 256 * 10**6


def keeps_history_x(spec: ProblemSpec, runs: int, history: int) -> bool:
    """Whether the points of a history are small enough to keep for a user who may want only its values."""
    return runs * history * spec.dim * spec.dtype.itemsize <= _LARGEST_HISTORY_OF_POINTS


def check_results(spec: ProblemSpec, runs: int, history: int, points: int, minima: int) -> None:
    """Refuse a job whose results would not fit on the host."""
    row = spec.dim + 2
    numbers = {
        "lower history": history * (row if keeps_history_x(spec, runs, history) else 2),
        "leave out keep_points, or lower max_evals": points * row // 2,  # which are copied less often
        "lower minima": minima * row,
    }
    each = _COPIES_OF_RESULTS * spec.value_type.itemsize * (spec.dim + 8 + sum(numbers.values()))
    remedies = ["lower runs"] * (runs > 1) + [remedy for remedy, count in numbers.items() if count > spec.dim + 8]
    purpose = f"the results of runs={runs:,} with history={history:,}" + " and keep_points" * bool(points)
    memory.require(runs * each, purpose, " or ".join(remedies))


def bytes_of_a_run(engine: Engine) -> tuple[float, float]:
    """What a run that is under way takes on its device: for its state, and for its batch."""
    state = memory.bytes_of(jax.eval_shape(Engine.start, engine, np.zeros(2, np.uint32)))
    return _COPIES_OF_STATES * state, _COPIES_OF_BATCHES * engine.lanes * engine.spec.dim * engine.spec.dtype.itemsize


def surely_fit(engine: Engine, population: int | None, runs: int) -> bool:
    """Whether so many runs are too small to check, by a bound on the rows of any method. That needs no tracing."""
    rows = 1000 * engine.spec.dim + 200 * (population or 0) + 10 * engine.lanes + 3 * engine.recorder.logbook_rows
    return runs * rows * engine.spec.dim * engine.spec.dtype.itemsize < memory.ALWAYS_FITS


def check_states(engine: Engine, population: int | None, runs: int, device: Any, paused: int = 0) -> None:
    """Refuse a job if so many runs at once, and the `paused` ones beside them, would not fit on the device.

    `population` is the user's setting.
    """
    if surely_fit(engine, population, runs + paused):
        return
    spec = engine.spec
    row = spec.dim * spec.dtype.itemsize
    state, batch = bytes_of_a_run(engine)
    needed, runs = runs * (state + batch) + paused * state / _COPIES_OF_STATES, runs + paused
    if runs > 1 and state + batch < memory.limit_of(device):
        remedy = "lower runs, and make several calls with different keys"
    elif engine.recorder.logbook_rows * row > state / 10:
        remedy = "leave out keep_points, or lower max_evals"
    elif spec.batch and batch > state / 10:
        remedy = "lower batch_size"
    else:
        remedy = 'lower the population, as in algorithm=jaxde.ALGORITHMS["rde"](population=200), or use "auto"'
    purpose = f"the populations of {runs:,} run{'s' * (runs > 1)} in {spec.dim:,} variables"
    memory.require(needed, purpose, remedy, device)
