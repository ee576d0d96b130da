"""Running cohorts from Python, in slices short enough for a progress bar, a checkpoint and Ctrl-C."""

import collections
import math
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxde.core.context import unguarded
from jaxde.core.result import Status
from jaxde.many_runs.checkpoint import Checkpoint
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.programs import programs_for, shapes_of
from jaxde.many_runs.saved import Rows, Saved
from jaxde.one_run import backend
from jaxde.one_run.engine import Engine, State
from jaxde.one_run.record import Record

_SLICE_SECONDS = 0.4
# A slice with callbacks takes over a millisecond to launch, so it cannot always be one batch.
_SECONDS_AT_RISK, _SHARE_AT_RISK = 0.025, 0.125
_MOST_GROWTH, _LONGEST_FIRST_SLICE = 64, 1024
_BYTES_UNDER_WAY = 2**29
_SECONDS_BETWEEN_SAVES = 1.0
_CALLBACKS, _MOST_STEPS_BETWEEN_CALLBACKS = 100, 1000


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_device(cohort: Cohort) -> Cohort:
    """Move large inputs once rather than with each slice, and fetch those that lie on other devices."""
    home = backend.default_device() if cohort.mesh is None else cohort.whole

    def move(leaf: Any) -> Any:
        return jax.device_put(leaf, home) if isinstance(leaf, jax.Array) or np.size(leaf) > 4096 else leaf

    return jax.tree.map(move, cohort)


_start_from = jax.jit(Cohort.start)


class Ledger:
    """Every run's latest record, on the host. It is there from before compiling, whatever may end the call."""

    def __init__(self, engine: Engine, runs: int) -> None:
        self._record = jax.tree.map(lambda leaf: np.repeat(leaf[None], runs, axis=0), engine.blank_record())
        self._lock, self._budget, self.runs = threading.Lock(), engine.recorder.budget, runs

    def write(self, rows: Rows) -> None:
        with self._lock:
            rows.write_into(self._record)

    def read(self, unfinished: Status = Status.RUNNING) -> Record:
        with self._lock:
            record = jax.tree.map(np.copy, self._record)
        return record._replace(status=np.where(record.running, np.int32(unfinished), record.status))

    @property
    def running(self) -> Any:
        return self._record.running

    def most_spent(self, first: int, count: int) -> int:
        return int(self._record.nfev[first : first + count].max())

    @property
    def accounted_for(self) -> int:
        """The evaluations that were spent, or never will be."""
        return int(np.where(self.running, self._record.nfev, self._budget).sum(dtype=np.int64))


class Session:
    """Takes every cohort of a call to its end, `workers` at a time and in turns."""

    def __init__(self, cohort: Cohort, ledger: Ledger, workers: int, checkpoint: Checkpoint | None) -> None:
        self._cohort, self._ledger, self._workers, self._checkpoint = cohort, ledger, workers, checkpoint
        self._saved: dict[int, Saved] = {}
        self._under_way: dict[int, State] = {}
        if checkpoint is not None:
            saved = checkpoint.load(shapes_of(self._cohort))
            self._saved = {first: saved.between(first, first + cohort.size) for first in self._firsts}
            for rows in saved.all_records:
                ledger.write(rows)
        self._programs = programs_for(self._cohort)
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._steps, self._next_save = 1 if cohort.objective.calls_host else self._programs.first_slice, 0.0

    @property
    def _firsts(self) -> range:
        """A cohort goes by the number of its first run."""
        return range(0, self._ledger.runs, self._cohort.size)

    def _unfinished(self) -> list[int]:
        return (np.unique(np.flatnonzero(self._ledger.running) // self._cohort.size) * self._cohort.size).tolist()

    def _start(self, first: int) -> State:
        fresh: State = self._programs.start(self._cohort, np.int32(first))
        saved = self._saved.get(first)
        if saved is None or not any(len(rows.numbers) for rows in saved):
            return fresh
        states: State = jax.tree.map(np.array, fresh)
        saved.records.write_into(states.record, first)
        if saved.records.tree.running.any():
            states = jax.tree.map(np.array, _start_from(self._cohort, first, states.record))
        saved.states.write_into(states, first)
        return states

    def _steps_at_risk(self, first: int) -> float:
        """A callback in `fun` may raise an error, and that loses the slice."""
        cohort = self._cohort
        if not cohort.objective.calls_host or cohort.spans_hosts:
            return math.inf
        return max(_SHARE_AT_RISK * self._ledger.most_spent(first, cohort.size) / cohort.engine.lanes, 1)

    def _take_turn(self, first: int, allowance: float) -> tuple[int, float]:
        """On a worker: advance a cohort for a moment. Returns the steps that it may still take."""
        cohort, total = self._cohort, self._ledger.runs
        numbers = np.arange(first, min(first + cohort.size, total))
        with jax.enable_x64(self._x64), unguarded():
            runs = self._under_way.pop(first) if first in self._under_way else self._start(first)
            turn_ends = time.perf_counter() + _SLICE_SECONDS / 2
            while True:
                steps, began = int(min(self._steps, allowance, self._steps_at_risk(first))), time.perf_counter()
                runs, record = self._programs.advance(cohort, runs, np.int32(steps))
                record, ended = jax.tree.map(np.array, record), time.perf_counter()
                self._ledger.write(Rows(numbers, jax.tree.map(lambda leaf: leaf[: len(numbers)], record)))
                goes_on = record.running.any()
                allowance = max(allowance - max(steps, cohort.fewest_steps), 0) if goes_on else 0
                if allowance > 0 and not cohort.spans_hosts:
                    seconds = _SECONDS_AT_RISK if cohort.objective.calls_host else _SLICE_SECONDS
                    self._steps = int(np.clip(steps * min(seconds / (ended - began), _MOST_GROWTH), 1, 2**30))
                if allowance == 0 or (ended > turn_ends and not cohort.spans_hosts):
                    break
            if goes_on:
                self._under_way[first] = runs
            if self._checkpoint is not None:
                states = jax.tree.map(np.array, runs) if goes_on else None
                self._saved[first] = Saved.of(first, total, record, states, runs)
        return first, allowance

    def run(self, progress: bool, should_stop: Callable[[], bool] | None) -> None:
        """Return when all runs are done, or when told to. After an error, the ledger holds all that was found."""
        engine, spans_hosts = self._cohort.engine, self._cohort.spans_hosts
        # A callback comes after a set number of steps rather than of seconds, so that its stops repeat.
        stretch = (
            min(math.ceil(self._cohort.usual_steps / _CALLBACKS), _MOST_STEPS_BETWEEN_CALLBACKS)
            if should_stop or spans_hosts
            else math.inf
        )
        if spans_hosts:  # which must all slice alike
            self._steps = int(stretch)
        total = self._ledger.runs * engine.recorder.budget
        bar = tqdm(total=total, unit=" evals", unit_scale=True) if progress else None
        pool = futures.ThreadPoolExecutor(self._workers)
        try:
            self._show(bar)
            while unfinished := self._unfinished():
                self._advance_all(pool, unfinished, stretch, bar)
                if should_stop is not None and should_stop():
                    break
        finally:
            pool.shutdown(cancel_futures=True)
            # Capped, as new `args` may make each step far slower.
            self._programs.first_slice = min(self._steps, _LONGEST_FIRST_SLICE)
            if bar is not None:
                bar.close()
            self._save(is_last=True)

    def _advance_all(self, pool: futures.Executor, firsts: list[int], stretch: float, bar: Any) -> None:
        waiting = collections.deque(firsts)
        state_bytes = self._programs.state_bytes
        # Long runs take turns, so that each has something to show after Ctrl-C, as far as memory allows.
        at_once = min(max(_BYTES_UNDER_WAY // state_bytes, self._workers), len(waiting))
        ended: queue.SimpleQueue[futures.Future[tuple[int, float]]] = queue.SimpleQueue()

        def submit(first: int, allowance: float) -> None:
            pool.submit(self._take_turn, first, allowance).add_done_callback(ended.put)

        for _ in range(at_once):
            submit(waiting.popleft(), stretch)
        while at_once:
            first, allowance = ended.get().result()
            if allowance:
                submit(first, allowance)
            elif waiting:
                submit(waiting.popleft(), stretch)
            else:
                at_once -= 1
            self._show(bar)
            if time.monotonic() > self._next_save:
                self._save(is_last=False)

    def _show(self, bar: Any) -> None:
        if bar is not None:
            bar.update(self._ledger.accounted_for - bar.n)

    def _save(self, is_last: bool) -> None:
        if self._checkpoint is not None:
            began = time.monotonic()
            self._checkpoint.save(Saved.joined(list(self._saved.values())), is_last)
            # Saving takes at most a tenth of the time.
            self._next_save = began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))
