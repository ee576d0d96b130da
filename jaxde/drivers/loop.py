"""The one loop above the drivers. It takes the runs forward in short slices, between which come its hooks."""

import collections
import contextlib
import math
import queue
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.checkpoints.saved import Rows, Saved
from jaxde.core.context import unguarded
from jaxde.core.memory import bytes_of
from jaxde.drivers.driver import Driver, Slice
from jaxde.drivers.ledger import Ledger
from jaxde.engine.engine import State
from jaxde.engine.points import without_points

_SLICE_SECONDS = 0.4
# A slice with callbacks takes over a millisecond to launch, so it cannot always be one batch.
_SECONDS_AT_RISK, _SHARE_AT_RISK = 0.025, 0.125
_MOST_GROWTH = 64
_LONGEST_FIRST_SLICE = 1024  # as new `args` may make each step far slower
_BYTES_UNDER_WAY = 2**29
_PAUSES, _MOST_STEPS_BETWEEN_PAUSES = 100, 1000


class Limits(NamedTuple):
    seconds: float
    """About how long a cohort's next slice may take."""
    end: int | None = None
    """The count at which its runs should stop, if that is not their budget."""


class Hook:
    """Something that is done between slices. A cohort goes by the number of its first run.

    A turn is a few slices of one cohort. The methods for slices and turns are called on the thread that takes it.
    """

    pauses = False
    """Whether all runs should wait for each other about a hundred times."""

    def begin(self, loop: "Loop") -> None:
        """The programs are compiled. After a change of plan, a hook begins again in another loop."""
        self.loop = loop

    def before_slice(self, first: int, limits: Limits) -> Limits:
        return limits

    def after_slice(self, first: int, done: Slice, starting: float, running: float) -> None:
        """Called after each slice, with the seconds that it took to start the cohort and to advance it."""

    def after_turn(self, first: int, done: Slice) -> None:
        """The states stay as they are until the cohort's next `before_slice`."""

    def between_turns(self) -> None:
        """Called on the caller's thread, while other cohorts go on."""

    def at_pause(self) -> bool:
        """Called on the caller's thread, while all runs wait. Returns whether to stop."""
        return False

    def end(self) -> None:
        """Called whatever has ended the loop."""


class _CallersThread(futures.Executor):
    def submit(self, work: Callable[..., Any], /, *args: Any, **named: Any) -> futures.Future[Any]:
        done: futures.Future[Any] = futures.Future()
        done.set_result(work(*args, **named))
        return done


class Loop:
    """Takes every cohort of a call to its end, some at a time and in turns."""

    def __init__(self, driver: Driver, ledger: Ledger, saved: Saved, hooks: Sequence[Hook]) -> None:
        """The runs that are `saved` take up from there."""
        self.driver, self.ledger, self.saved, self._hooks = driver, ledger, saved, hooks
        self._under_way: dict[int, State] = {}
        driver.prepare(restarts=saved.records.tree.running.any())
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self.steps = 1 if driver.loses_slices else driver.usage.first_slice
        """The length of the next slice."""
        self.seconds_paused = 0.0

    def unfinished(self) -> list[int]:
        size = self.driver.cohort.size
        return (np.unique(np.flatnonzero(self.ledger.running) // size) * size).tolist()

    def _start(self, first: int, end: int | None) -> State:
        fresh, saved = self.driver.start(first, end), self.saved.between(first, first + self.driver.cohort.size)
        if not any(len(rows.numbers) for rows in saved):
            return fresh
        states: State = jax.tree.map(np.array, fresh)
        saved.records.write_into(states.record, first)
        if saved.records.tree.running.any():
            states = jax.tree.map(np.array, self.driver.start(first, end, states.record))
        saved.states.write_into(states, first)
        return states

    def _steps_at_risk(self, first: int) -> float:
        driver = self.driver
        if not driver.loses_slices or driver.cohort.spans_hosts:
            return math.inf
        return max(_SHARE_AT_RISK * self.ledger.spent(first, driver.cohort.size).max() / driver.plan.lanes, 1)

    def _slice(self, first: int, states: State | None, steps: int) -> tuple[Slice, Limits]:
        """Advance a cohort by this many steps, and copy its record to the host and the ledger."""
        driver, began = self.driver, time.perf_counter()
        limits = Limits(_SECONDS_AT_RISK if driver.loses_slices else _SLICE_SECONDS)
        for hook in self._hooks:
            limits = hook.before_slice(first, limits)
        states, started = self._start(first, limits.end) if states is None else states, time.perf_counter()
        done = driver.advance(states, steps, limits.end)
        record = jax.tree.map(np.array, without_points(done.record))
        count = min(driver.cohort.size, self.ledger.runs - first)
        rows = Rows(first + np.arange(count), jax.tree.map(lambda leaf: leaf[:count], record))
        self.ledger.write(rows, done.record.parts["points"])
        done, seconds = done._replace(record=record), time.perf_counter() - started
        for hook in self._hooks:
            hook.after_slice(first, done, started - began, seconds)
        if record.running.any() and not driver.cohort.spans_hosts:
            self.steps = int(np.clip(steps * min(limits.seconds / seconds, _MOST_GROWTH), 1, 2**30))
        return done, limits

    def _take_turn(self, first: int, allowance: float) -> tuple[int, float]:
        """On a worker: advance a cohort for a moment. Returns the steps that it may still take."""
        driver, states, began = self.driver, self._under_way.pop(first, None), time.perf_counter()
        with jax.enable_x64(self._x64), unguarded():
            while True:
                steps = int(min(self.steps, allowance, self._steps_at_risk(first), driver.longest_slice))
                steps += -steps % driver.stride
                done, limits = self._slice(first, states, steps)
                states, allowance = done.states, max(allowance - steps, 0) if done.record.running.any() else 0
                is_long = time.perf_counter() - began > min(_SLICE_SECONDS / 2, 2 * limits.seconds)
                if allowance == 0 or done.trouble or is_long and not driver.cohort.spans_hosts:
                    break
            if done.record.running.any():
                self._under_way[first] = done.states
            for hook in self._hooks:
                hook.after_turn(first, done)
        if done.trouble:
            raise done.trouble
        return first, allowance

    def run(self) -> None:
        """Return when all runs are done, or when told to. After an error, the ledger holds all that was found."""
        driver, stretch = self.driver, math.inf
        # A set number of steps rather than of seconds, so that stops repeat.
        if any(hook.pauses for hook in self._hooks) or driver.cohort.spans_hosts:
            stretch = min(math.ceil(driver.plan.usual_steps / _PAUSES), _MOST_STEPS_BETWEEN_PAUSES)
        if driver.cohort.spans_hosts:  # which must all slice alike
            self.steps = int(stretch)
        with contextlib.ExitStack() as ending:
            for hook in self._hooks:
                hook.begin(self)
                ending.callback(hook.end)
            pool = futures.ThreadPoolExecutor(driver.threads) if driver.threads else _CallersThread()
            ending.callback(pool.shutdown, cancel_futures=True)
            while unfinished := self.unfinished():
                self._advance_all(pool, unfinished, stretch)
                driver.usage.first_slice, began = min(self.steps, _LONGEST_FIRST_SLICE), time.perf_counter()
                if any(hook.at_pause() for hook in self._hooks):
                    break
                self.seconds_paused += time.perf_counter() - began

    def _advance_all(self, pool: futures.Executor, firsts: list[int], stretch: float) -> None:
        waiting, at_once = collections.deque(firsts), 1
        if len(waiting) > 1:
            # Long runs take turns, so that each has something to show after Ctrl-C, as far as memory allows.
            at_once = min(max(_BYTES_UNDER_WAY // bytes_of(self.driver.shapes), self.driver.threads), len(waiting))
        ended: queue.SimpleQueue[futures.Future[tuple[int, float]]] = queue.SimpleQueue()

        def submit(first: int, allowance: float) -> None:
            pool.submit(self._take_turn, first, allowance).add_done_callback(ended.put)

        for _ in range(at_once):
            submit(waiting.popleft(), stretch)
        while at_once:
            first, allowance = ended.get().result()
            for hook in self._hooks:
                hook.between_turns()
            if allowance:
                submit(first, allowance)
            elif waiting:
                submit(waiting.popleft(), stretch)
            else:
                at_once -= 1
