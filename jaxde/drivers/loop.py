"""The one loop above the drivers. Between slices of work come progress, saves, the clock and Ctrl-C."""

import collections
import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxde.checkpoints.checkpoint import Checkpoint
from jaxde.checkpoints.saved import Rows, Saved
from jaxde.core.context import unguarded
from jaxde.core.memory import bytes_of
from jaxde.core.progress import Progress
from jaxde.drivers.driver import Driver, Slice
from jaxde.drivers.ledger import Ledger
from jaxde.drivers.timer import Timer
from jaxde.engine.engine import State
from jaxde.engine.record import Record

_SLICE_SECONDS = 0.4
# A slice with callbacks takes over a millisecond to launch, so it cannot always be one batch.
_SECONDS_AT_RISK, _SHARE_AT_RISK = 0.025, 0.125
_MOST_GROWTH = 64
_LONGEST_FIRST_SLICE = 1024  # as new `args` may make each step far slower
_BYTES_UNDER_WAY = 2**29
_SECONDS_BETWEEN_SAVES = 1.0
_CALLBACKS, _MOST_STEPS_BETWEEN_CALLBACKS = 100, 1000


class _CallersThread(futures.Executor):
    def submit(self, work: Callable[..., Any], /, *args: Any, **named: Any) -> futures.Future[Any]:
        done: futures.Future[Any] = futures.Future()
        done.set_result(work(*args, **named))
        return done


class Loop:
    """Takes every cohort of a call to its end, some at a time and in turns."""

    def __init__(
        self, driver: Driver, ledger: Ledger, saved: Saved | None, checkpoint: Checkpoint | None, timer: Timer | None
    ) -> None:
        self._driver, self._ledger, self._checkpoint, self._timer = driver, ledger, checkpoint, timer
        self._under_way: dict[int, State] = {}
        # Cohorts that have moved on since they were copied to the host, and those that a save could not wait for.
        self._unsaved: dict[int, Record] = {}
        self._missed: set[int] = set()
        self._lock = threading.Lock()
        firsts = range(0, ledger.runs, driver.cohort.size)
        self._saved = (
            {} if saved is None else {first: saved.between(first, first + driver.cohort.size) for first in firsts}
        )
        driver.prepare(restarts=saved is not None and saved.records.tree.running.any())
        if timer:  # a program's first run is slow, which would pass for the speed of the search
            jax.block_until_ready(driver.advance(driver.start(0, None), 0, None).record)
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._steps, self._next_save = 1 if timer or driver.loses_slices else driver.usage.first_slice, 0.0

    def _unfinished(self) -> list[int]:
        size = self._driver.cohort.size
        return (np.unique(np.flatnonzero(self._ledger.running) // size) * size).tolist()

    def _start(self, first: int, end: int | None) -> State:
        fresh, saved = self._driver.start(first, end), self._saved.get(first)
        if saved is None or not any(len(rows.numbers) for rows in saved):
            return fresh
        states: State = jax.tree.map(np.array, fresh)
        saved.records.write_into(states.record, first)
        if saved.records.tree.running.any():
            states = jax.tree.map(np.array, self._driver.start(first, end, states.record))
        saved.states.write_into(states, first)
        return states

    def _steps_at_risk(self, first: int) -> float:
        driver = self._driver
        if not driver.loses_slices or driver.cohort.spans_hosts:
            return math.inf
        return max(_SHARE_AT_RISK * self._ledger.spent(first, driver.cohort.size).max() / driver.plan.lanes, 1)

    def _slice_seconds(self, first: int) -> float:
        seconds = _SECONDS_AT_RISK if self._driver.loses_slices else _SLICE_SECONDS
        return seconds if self._timer is None else min(seconds, self._timer.slice_seconds(first))

    def _slice(self, first: int, states: State | None, steps: int) -> Slice:
        """Advance a cohort by so many steps, and copy its record to the host and the ledger."""
        driver, timer, began = self._driver, self._timer, time.perf_counter()
        was_running = self._ledger.running[first : first + driver.cohort.size].copy()
        before = self._ledger.spent(first, driver.cohort.size)
        end = timer.end(first, int(before[was_running].mean())) if timer else None
        states, started = self._start(first, end) if states is None else states, time.perf_counter()
        done = driver.advance(states, steps, end)
        record = jax.tree.map(np.array, done.record.without_points())
        rows = Rows(first + np.arange(len(before)), jax.tree.map(lambda leaf: leaf[: len(before)], record))
        self._ledger.write(rows, done.record.logbook)
        seconds = time.perf_counter() - started
        if timer:
            gained = (record.nfev[: len(before)] - before)[was_running].mean()
            timer.note(first, gained, started - began, seconds, record.running.any())
        if record.running.any() and not driver.cohort.spans_hosts:
            growth = min(self._slice_seconds(first) / seconds, _MOST_GROWTH)
            self._steps = int(np.clip(steps * growth, 1, 2**30))
        return done._replace(record=record)

    def _take_turn(self, first: int, allowance: float) -> tuple[int, float]:
        """On a worker: advance a cohort for a moment. Returns the steps that it may still take."""
        with self._lock:
            driver, states = self._driver, self._under_way.pop(first, None)
        with jax.enable_x64(self._x64), unguarded():
            turn = _SLICE_SECONDS if self._timer is None else min(_SLICE_SECONDS, 4 * self._slice_seconds(first))
            turn_ends = math.inf if driver.cohort.spans_hosts else time.perf_counter() + turn / 2
            while True:
                steps = int(min(self._steps, allowance, self._steps_at_risk(first), driver.longest_slice))
                steps += -steps % driver.stride
                states, record, trouble = self._slice(first, states, steps)
                goes_on = record.running.any()
                allowance = max(allowance - steps, 0) if goes_on else 0
                if allowance == 0 or trouble or time.perf_counter() > turn_ends:
                    break
            with self._lock:
                self._unsaved[first] = record
                if goes_on:
                    self._under_way[first] = states
                # An error in the next slice may take these states with it, and leave nothing to save.
                if self._checkpoint is not None and (first in self._missed or not goes_on or driver.loses_slices):
                    self._copy_to_host(first)
        if trouble:
            raise trouble
        if self._timer and self._ledger.running.any():
            self._timer.check_plan(int(self._ledger.spent(0, self._ledger.runs).mean()))
        return first, allowance

    def run(self, progress: bool, should_stop: Callable[[], bool] | None) -> None:
        """Return when all runs are done, or when told to. After an error, the ledger holds all that was found."""
        driver, timer = self._driver, self._timer
        stretch = math.inf
        # A set number of steps rather than of seconds, so that stops repeat.
        if should_stop or driver.cohort.spans_hosts:
            stretch = min(math.ceil(driver.plan.usual_steps / _CALLBACKS), _MOST_STEPS_BETWEEN_CALLBACKS)
        if driver.cohort.spans_hosts:  # which must all slice alike
            self._steps = int(stretch)
        total, unit = (timer.allowed, "s") if timer else (self._ledger.runs * self._ledger.budget, "evals")
        bar = Progress(total, unit, is_shown=progress)
        pool = futures.ThreadPoolExecutor(driver.threads) if driver.threads else _CallersThread()
        try:
            with timer.running(driver, self._unfinished()) if timer else contextlib.nullcontext():
                self._show(bar)
                while unfinished := self._unfinished():
                    self._advance_all(pool, unfinished, stretch, bar)
                    began = time.perf_counter()
                    if should_stop is not None and should_stop():
                        break
                    if timer:
                        timer.note_callback(time.perf_counter() - began)
        finally:
            pool.shutdown(cancel_futures=True)
            driver.usage.first_slice = min(self._steps, _LONGEST_FIRST_SLICE)
            bar.close()
            self._save(is_last=True)

    def _advance_all(self, pool: futures.Executor, firsts: list[int], stretch: float, bar: Progress) -> None:
        waiting, at_once = collections.deque(firsts), 1
        if len(waiting) > 1:
            # Long runs take turns, so that each has something to show after Ctrl-C, as far as memory allows.
            state_bytes = bytes_of(self._driver.shapes)
            at_once = min(max(_BYTES_UNDER_WAY // state_bytes, self._driver.threads), len(waiting))
        ended: queue.SimpleQueue[futures.Future[tuple[int, float]]] = queue.SimpleQueue()

        def submit(first: int, allowance: float) -> None:
            pool.submit(self._take_turn, first, allowance).add_done_callback(ended.put)

        for _ in range(at_once):
            submit(waiting.popleft(), stretch)
        while at_once:
            first, allowance = ended.get().result()
            if time.monotonic() > self._next_save:
                self._save(is_last=False)
            if allowance:
                submit(first, allowance)
            elif waiting:
                submit(waiting.popleft(), stretch)
            else:
                at_once -= 1
            self._show(bar)

    def _show(self, bar: Progress) -> None:
        if bar.is_shown:
            done = min(self._timer.used, self._timer.allowed) if self._timer else self._ledger.accounted_for
            bar.show(done, f"best {self._ledger.best:.7g}")

    def _copy_to_host(self, first: int) -> None:
        states, like = self._under_way.get(first), self._driver.shapes.without_points()
        states = states and jax.tree.map(np.array, states.without_points())
        self._saved[first] = Saved.of(first, self._ledger.runs, self._unsaved.pop(first), states, like)
        self._missed.discard(first)

    def _save(self, is_last: bool) -> None:
        if self._checkpoint is not None:
            began = time.monotonic()
            with self._lock:
                for first in self._unsaved.keys() & self._under_way.keys():
                    self._copy_to_host(first)
                self._missed, saved = set(self._unsaved), list(self._saved.values())
            seconds_used = self._timer.used if self._timer else 0
            self._checkpoint.save(Saved.joined(saved), self._ledger.read().logbook, seconds_used, is_last)
            # Saving takes at most a tenth of the time.
            self._next_save = began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))
