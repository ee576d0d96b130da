"""How much memory the runs of a search need, worked out before it is compiled."""

from typing import Any

import jax
import numpy as np

from jaxde.core import memory
from jaxde.engine.engine import Engine

# As measured: a step has temporary arrays beside the state.
_COPIES_OF_STATES, _COPIES_OF_BATCHES = 2.5, 6


def bytes_of_a_run(engine: Engine) -> tuple[float, float]:
    """What a run that is under way takes on its device: for its state, and for its batch."""
    state = memory.bytes_of(jax.eval_shape(Engine.start, engine, np.zeros(2, np.uint32)))
    return _COPIES_OF_STATES * state, _COPIES_OF_BATCHES * engine.lanes * engine.spec.dim * engine.spec.dtype.itemsize


def _bytes_of_a_record(engine: Engine) -> int:
    return memory.bytes_of(engine.record_at(np.zeros(engine.spec.dim, engine.spec.dtype), np.int32(0), np))


def surely_fit(engine: Engine, population: int | None, runs: int) -> bool:
    """Whether this many runs are too small to check, by a bound on the rows of any method. That needs no tracing."""
    rows = 1000 * engine.spec.dim + 200 * (population or 0) + 10 * engine.lanes
    size = rows * engine.spec.dim * engine.spec.dtype.itemsize + _bytes_of_a_record(engine)
    return runs * size < memory.ALWAYS_FITS


def check_states(engine: Engine, population: int | None, runs: int, device: Any, paused: int = 0) -> None:
    """Refuse a job if this many runs at once, and the `paused` ones beside them, would not fit on the device.

    `population` is the user's setting.
    """
    if surely_fit(engine, population, runs + paused):
        return
    state, batch = bytes_of_a_run(engine)
    needed, runs = runs * (state + batch) + paused * state / _COPIES_OF_STATES, runs + paused
    if runs > 1 and state + batch < memory.limit_of(device):
        remedy = "lower runs, and make several calls with different keys"
    elif _bytes_of_a_record(engine) > state / 10:
        remedy = "lower max_evals, or have it record less"
    elif engine.spec.batch and batch > state / 10:
        remedy = "lower batch_size"
    else:
        remedy = 'lower the population, as in algorithm=jaxde.ALGORITHMS["rde"](population=200), or use "auto"'
    purpose = f"the populations of {runs:,} run{'s' * (runs > 1)} in {engine.spec.dim:,} variables"
    memory.require(needed, purpose, remedy, device)
