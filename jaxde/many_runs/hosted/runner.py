"""A Python loop around a compiled program that tells all runs their values, and asks for their next points."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.checks import LARGEST_COUNT
from jaxde.core.pytree import pytree, static
from jaxde.core.result import Status
from jaxde.many_runs.hosted import returned
from jaxde.many_runs.hosted.packing import Packed, Packing
from jaxde.many_runs.hosted.simulator import Evaluated, Simulator
from jaxde.many_runs.plan import Form, Replan
from jaxde.many_runs.programs import quickly_compiled
from jaxde.many_runs.runner import Runner, Slice
from jaxde.one_run.engine import Engine, State
from jaxde.one_run.record import Record
from jaxde.stages.stage import Asked
from jaxde.user_problem.keys import run_seed
from jaxde_kernels.chunks import one_by_one

_GROWTH_OF_FIRST_BATCHES = 2


def _start(engine: Engine, key: Array, numbers: Array, records: Record | None) -> State:
    return one_by_one(lambda number, record: engine.start(run_seed(key, number), record), numbers, records)


class _Packings(NamedTuple):
    engine: Packing
    states: Packing


@pytree
class _Pending:
    packed: Packed
    packing: Packing = static()


def _ask(packings: _Packings, has_keys: bool, packed_engine: Packed, states: Packed) -> tuple[Any, ...]:
    """The points as the function gets them, how many are live, their keys, and what `_tell` needs back."""
    engine: Engine = packings.engine.unpack(packed_engine)

    def ask(state: State) -> tuple[Asked, Array | None]:
        xs, asked = engine.ask(state)
        seen = engine.layout.flatten(jax.tree.leaves(xs), (engine.lanes,))
        return asked._replace(seen=seen), jax.random.key_data(engine.noise_keys(state, asked)) if has_keys else None

    asked, keys = one_by_one(ask, packings.states.unpack(states))
    packing = Packing.of(asked)
    return asked.seen, asked.live, keys, _Pending(packing.pack(asked, jnp), packing)


def _tell_and_ask(
    packings: _Packings,
    has_keys: bool,
    form: Form,
    most: int,
    packed_engine: Packed,
    states: Packed,
    pending: _Pending,
    told: Array,
    live: Array,
) -> tuple[Packed, tuple[Any, ...]]:
    """`told` has each point beside its row of values. They may be other points than were asked for, or fewer.

    A run has `most` points to try.
    """
    engine: Engine = packings.engine.unpack(packed_engine)

    def tell(state: State, asked: Asked, told: Array, live: Array) -> State:
        seen, rows = told[:, : engine.task.dim].astype(engine.task.dtype), told[:, engine.task.dim :]
        is_as_asked = jnp.all(seen == asked.seen, axis=1, keepdims=True)
        points = jnp.where(is_as_asked, asked.points, state.space.coordinates(seen))
        state = engine.tell(state, asked._replace(points=points, seen=seen, live=live), returned.as_value(rows, form))
        state = engine.close(state)
        return state._replace(record=state.record.stopped(state.record.nfev >= most, Status.EXHAUSTED))

    after = one_by_one(tell, packings.states.unpack(states), pending.packing.unpack(pending.packed), told, live)
    states = packings.states.pack(after, jnp)
    return states, _ask(packings, has_keys, packed_engine, states)


class HostRunner(Runner):
    """All runs are one cohort, so that workers get the points of all of them together."""

    def __init__(self, engine: Engine, key: Array, runs: int, simulator: Simulator, form: Form, has_keys: bool) -> None:
        self.engine, self.size, self._key, self._simulator, self._form = engine, runs, key, simulator, form
        self._numbers, self._has_keys = np.arange(runs, dtype=np.int32), has_keys
        self._most_points = min([LARGEST_COUNT, *(lattice.size for lattice in simulator.lattices)])
        # Until the function has been timed, a whole batch might take longer than there is.
        self._most_live = engine.task.batch or (1 if engine.task.is_timed else engine.lanes)
        self._tell: Callable[..., Any] | None = None

    @functools.cached_property
    def _first_states(self) -> State:
        return self.start(0, None)

    @property
    def shapes(self) -> State:
        return self._first_states

    def prepare(self) -> None:
        """`_tell` waits for the first values, which may call for another plan."""
        self._packings = _Packings(Packing.of(self.engine), Packing.of(self._first_states))
        self._ask = quickly_compiled(_ask, (self._packings, self._has_keys), *self._packed(self._first_states, None))
        if self.engine.task.is_timed:
            self._simulator.workers.await_ready()

    def start(self, first: int, end: int | None, records: Record | None = None) -> State:
        inputs = self.engine.ending_at(end), self._key, self._numbers, records
        return quickly_compiled(_start, (), *inputs)(*inputs)

    def _packed(self, states: State, end: int | None) -> tuple[Packed, Packed]:
        engine = self._packings.engine.pack(self.engine.ending_at(end), np)
        return jax.device_put((engine, self._packings.states.pack(states, np)))

    def advance(self, states: State, steps: int, end: int | None) -> Slice:
        (engine, packed), self._compiling, trouble = self._packed(states, end), 0.0, None
        try:
            asked = self._ask(engine, packed)
            for _ in range(steps):
                packed, asked, has_done_any = self._step(engine, packed, asked)
                if not has_done_any:
                    break
        except BaseException as error:
            trouble = error
        states = self._packings.states.on_host(packed)
        return Slice(states, states.record, self._compiling, trouble)

    def _step(self, engine: Packed, states: Packed, asked: Any) -> tuple[Packed, Any, bool]:
        simulator, (seen, live, keys, pending) = self._simulator, asked
        seen, live = np.array(seen), np.asarray(live)
        if simulator.backlog is None:
            simulator.take_on(seen, np.minimum(live, self._most_live), None if keys is None else np.array(keys))
            self._most_live = min(_GROWTH_OF_FIRST_BATCHES * self._most_live, self.engine.lanes)
        if simulator.form is not None and simulator.form != self._form:
            raise Replan(form=simulator.form)
        batch = simulator.hand_over(live)
        inputs = engine, states, pending, *self._in_lanes(seen, batch)
        if self._tell is None:
            began = time.perf_counter()
            self._tell = quickly_compiled(
                _tell_and_ask, (self._packings, self._has_keys, self._form, self._most_points), *inputs
            )
            self._compiling = time.perf_counter() - began
        states, asked = self._tell(*inputs)
        if simulator.has_aux and batch is not None:
            simulator.remember(batch, self._packings.states.on_host(states).record.x)
        return states, asked, batch is not None

    def _in_lanes(self, seen: np.ndarray, batch: Evaluated | None) -> tuple[np.ndarray, np.ndarray]:
        """Each lane's point and values, and how many lanes of each run have them."""
        runs, lanes, dim = seen.shape
        told = np.zeros((runs, lanes, dim + returned.width(self._form)), self.engine.task.value_type)
        told[..., :dim] = seen
        if batch is None:
            return told, np.zeros(runs, np.int32)
        with np.errstate(over="ignore"):
            told[batch.run, batch.lane, :dim], told[batch.run, batch.lane, dim:] = batch.points, batch.rows
        return told, np.bincount(batch.run, minlength=runs).astype(np.int32)
