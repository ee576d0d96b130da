"""A Python loop around two compiled programs: one asks all runs for their points, and one tells them the values."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.checks import LARGEST_COUNT
from jaxde.core.result import Status
from jaxde.many_runs.hosted import returned
from jaxde.many_runs.hosted.simulator import Simulator
from jaxde.many_runs.plan import Form, Replan
from jaxde.many_runs.programs import quickly_compiled
from jaxde.many_runs.runner import Runner, Slice
from jaxde.one_run.engine import Engine, State
from jaxde.one_run.record import Record
from jaxde.stages.stage import Asked
from jaxde.user_problem.keys import run_seed

_GROWTH_OF_FIRST_BATCHES = 2


def _each(work: Callable[..., Any], *stacked: Any) -> Any:
    """One run after another, so that each pays only for the stage that it is in."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return lax.map(lambda one: work(*one), stacked)
    return jax.tree.map(lambda leaf: leaf[None], work(*jax.tree.map(lambda leaf: leaf[0], stacked)))


def _start(engine: Engine, key: Array, numbers: Array, records: Record | None) -> State:
    return _each(lambda number, record: engine.start(run_seed(key, number), record), numbers, records)


def _ask(has_keys: bool, engine: Engine, states: State) -> tuple[Asked, Array | None]:
    def ask(state: State) -> tuple[Asked, Array | None]:
        xs, asked = engine.ask(state)
        seen = engine.layout.flatten(jax.tree.leaves(xs), (engine.lanes,))
        return asked._replace(seen=seen), jax.random.key_data(engine.noise_keys(state, asked)) if has_keys else None

    return _each(ask, states)


def _tell(
    form: Form, engine: Engine, states: State, asked: Asked, seen: Array, live: Array, rows: Array, points: Array
) -> State:
    """Other points may have been evaluated than were asked for, or fewer. There are only so many `points` in all."""

    def tell(state: State, asked: Asked, seen: Array, live: Array, rows: Array) -> State:
        is_as_asked = jnp.all(seen == asked.seen, axis=1, keepdims=True)
        told = asked._replace(
            points=jnp.where(is_as_asked, asked.points, state.space.coordinates(seen)), seen=seen, live=live
        )
        state = engine.close(engine.tell(state, told, returned.as_value(rows, form)))
        return state._replace(record=state.record.stopped(state.record.nfev >= points, Status.EXHAUSTED))

    return _each(tell, states, asked, seen, live, rows)


class HostRunner(Runner):
    """All runs are one cohort, so that workers get the points of all of them together."""

    def __init__(self, engine: Engine, key: Array, runs: int, simulator: Simulator, form: Form, has_keys: bool) -> None:
        self.engine, self.size, self._key, self._simulator, self._form = engine, runs, key, simulator, form
        self._numbers, self._has_keys = np.arange(runs, dtype=np.int32), has_keys
        self._points = np.int32(min(simulator.lattices[0].size, LARGEST_COUNT) if simulator.lattices else LARGEST_COUNT)
        # Until the function has been timed, a whole batch might take longer than there is.
        self._most_live = engine.task.batch or (1 if engine.task.is_timed else engine.lanes)
        self._tell: Callable[..., State] | None = None

    @functools.cached_property
    def _first_states(self) -> State:
        return self.start(0, None)

    @property
    def shapes(self) -> State:
        return self._first_states

    def prepare(self) -> None:
        """`_tell` waits for the first values, which may call for another plan."""
        self._ask = quickly_compiled(_ask, (self._has_keys,), self.engine, self._first_states)
        if self.engine.task.is_timed:
            self._simulator.workers.await_ready()

    def start(self, first: int, end: int | None, records: Record | None = None) -> State:
        inputs = self.engine.ending_at(end), self._key, self._numbers, records
        return quickly_compiled(_start, (), *inputs)(*inputs)

    def advance(self, states: State, steps: int, end: int | None) -> Slice:
        engine, self._compiling = jax.device_put(self.engine.ending_at(end)), 0.0
        try:
            for _ in range(steps):
                states, has_done_any = self._step(engine, states)
                if not has_done_any:
                    break
        except BaseException as trouble:
            return Slice(states, states.record, self._compiling, trouble)
        return Slice(states, states.record, self._compiling)

    def _step(self, engine: Engine, states: State) -> tuple[State, bool]:
        simulator, (asked, keys) = self._simulator, self._ask(engine, states)
        seen, live = np.array(asked.seen), np.asarray(asked.live)
        if simulator.backlog is None:
            simulator.take_on(seen, np.minimum(live, self._most_live), None if keys is None else np.array(keys))
            self._most_live = min(_GROWTH_OF_FIRST_BATCHES * self._most_live, engine.lanes)
        if simulator.form is not None and simulator.form != self._form:
            raise Replan(form=simulator.form)
        rows, counts = np.zeros((*seen.shape[:2], returned.width(self._form)), engine.task.value_type), 0 * live
        if (batch := simulator.hand_over(live)) is not None:
            with np.errstate(over="ignore"):
                seen[batch.run, batch.lane], rows[batch.run, batch.lane] = batch.points, batch.rows
            counts = np.bincount(batch.run, minlength=self.size).astype(np.int32)
        inputs = engine, states, asked, seen, counts, rows, self._points
        if self._tell is None:
            began, self._tell = time.perf_counter(), quickly_compiled(_tell, (self._form,), *inputs)
            self._compiling = time.perf_counter() - began
        states = self._tell(*inputs)
        if simulator.has_aux and batch is not None:
            simulator.remember(batch, np.asarray(states.record.x))
        return states, batch is not None
