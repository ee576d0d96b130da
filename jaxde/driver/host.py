"""Running cohorts from Python, in slices short enough for a progress bar, a checkpoint and Ctrl-C."""

import collections
import math
import os
import queue
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxde.core.result import Status
from jaxde.driver import plan
from jaxde.driver.checkpoint import Checkpoint, Saved
from jaxde.driver.cohort import Cohort, Runs
from jaxde.driver.programs import programs_for
from jaxde.driver.record import Record

_SLICE_SECONDS = 0.4
_MOST_GROWTH, _LONGEST_FIRST_SLICE = 64, 1024
_BYTES_UNDER_WAY = 2**29
_SECONDS_BETWEEN_SAVES = 1.0
_CALLBACKS, _MOST_STEPS_BETWEEN_CALLBACKS = 100, 1000


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_device(cohort: Cohort) -> Cohort:
    """Move large inputs once rather than with each slice, and fetch those that lie on other devices."""
    home = plan.default_device() if cohort.mesh is None else cohort.whole

    def move(leaf: Any) -> Any:
        return jax.device_put(leaf, home) if isinstance(leaf, jax.Array) or np.size(leaf) > 4096 else leaf

    return jax.tree.map(move, cohort)


class Session:
    """Takes every cohort of a call to its end, `workers` at a time and in turns."""

    def __init__(self, cohort: Cohort, runs: int, workers: int, checkpoint: Checkpoint | None) -> None:
        self._cohort, self._runs, self._workers, self._checkpoint = _on_device(cohort), runs, workers, checkpoint
        self._programs = programs_for(cohort)
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._count = math.ceil(runs / cohort.size)
        self._latest = {} if checkpoint is None else checkpoint.load(self._programs.shapes)
        self._under_way = {number: saved.runs for number, saved in self._latest.items() if saved.runs is not None}
        self._counted = np.zeros(self._count, np.int64)
        self._steps, self._next_save = self._programs.first_slice, 0.0

    def _start(self, number: int) -> tuple[Runs, Record]:
        return self._programs.start(self._cohort, np.int32(number * self._cohort.size))

    def _unfinished(self) -> list[int]:
        return [number for number in range(self._count) if number in self._under_way or number not in self._latest]

    def _take_turn(self, number: int, allowance: float) -> tuple[int, float]:
        """On a worker: advance a cohort for a moment. Returns the steps that it may still take."""
        with jax.enable_x64(self._x64):
            runs = self._under_way[number] if number in self._under_way else self._start(number)[0]
            turn_ends = time.perf_counter() + _SLICE_SECONDS / 2
            while True:
                steps, began = int(min(self._steps, allowance)), time.perf_counter()
                runs, record = self._programs.advance(self._cohort, runs, np.int32(steps))
                record, allowance, ended = jax.tree.map(np.array, record), allowance - steps, time.perf_counter()
                if not record.running.any():
                    self._under_way.pop(number, None)
                    self._latest[number] = Saved(record, None)
                    return number, 0
                if allowance > 0 and not self._spans_hosts:
                    self._steps = int(np.clip(steps * min(_SLICE_SECONDS / (ended - began), _MOST_GROWTH), 1, 2**30))
                if allowance == 0 or ended > turn_ends:
                    self._under_way[number] = runs
                    self._latest[number] = Saved(record, jax.tree.map(np.array, runs) if self._checkpoint else None)
                    return number, allowance

    @property
    def _spans_hosts(self) -> bool:
        return self._cohort.mesh is not None and self._cohort.mesh.is_multi_process

    def run(self, progress: bool, should_stop: Callable[[Record], Any] | None) -> None:
        """Return when all runs are done, or when told to. After Ctrl-C, `records` holds all that was found."""
        engine = self._cohort.engine
        # A callback comes after a set number of steps rather than of seconds, so that its stops repeat.
        stretch = (
            min(math.ceil(engine.plan.steps / _CALLBACKS), _MOST_STEPS_BETWEEN_CALLBACKS)
            if should_stop or self._spans_hosts
            else math.inf
        )
        if self._spans_hosts:  # which must all slice alike
            self._steps = int(stretch)
        total = self._runs * engine.recorder.budget
        bar = tqdm(total=total, unit=" evals", unit_scale=True) if progress else None
        pool = futures.ThreadPoolExecutor(self._workers)
        try:
            for number in self._latest:
                self._show(bar, number)
            while unfinished := self._unfinished():
                self._advance_all(pool, unfinished, stretch, bar)
                if should_stop is not None and should_stop(self.records()):
                    break
        finally:
            pool.shutdown(cancel_futures=True)
            # Capped, as new `args` may make each step far slower.
            self._programs.first_slice = min(self._steps, _LONGEST_FIRST_SLICE)
            if bar is not None:
                bar.close()
            self._save()

    def _advance_all(self, pool: futures.Executor, numbers: list[int], stretch: float, bar: Any) -> None:
        waiting = collections.deque(numbers)
        state_bytes = self._programs.state_bytes
        # Long runs take turns, so that each has something to show after Ctrl-C, as far as memory allows.
        at_once = min(max(_BYTES_UNDER_WAY // state_bytes, self._workers), len(waiting))
        ended: queue.SimpleQueue[futures.Future[tuple[int, float]]] = queue.SimpleQueue()

        def submit(number: int, allowance: float) -> None:
            pool.submit(self._take_turn, number, allowance).add_done_callback(ended.put)

        for _ in range(at_once):
            submit(waiting.popleft(), stretch)
        while at_once:
            number, allowance = ended.get().result()
            if allowance:
                submit(number, allowance)
            elif waiting:
                submit(waiting.popleft(), stretch)
            else:
                at_once -= 1
            self._show(bar, number)
            if time.monotonic() > self._next_save:
                self._save()

    def _show(self, bar: Any, number: int) -> None:
        if bar is not None:
            record = self._latest[number].record
            done = np.where(record.running, record.nfev, self._cohort.engine.recorder.budget)[: self._runs].sum(
                dtype=np.int64
            )
            bar.update(int(done - self._counted[number]))
            self._counted[number] = done

    def _save(self) -> None:
        if self._checkpoint is not None:
            began = time.monotonic()
            self._checkpoint.save(dict(self._latest))
            # Saving takes at most a tenth of the time.
            self._next_save = began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))

    def records(self, unfinished: Status = Status.RUNNING) -> Record:
        """Every run's latest record, stacked."""
        blank = Saved(jax.device_get(self._start(0)[1]), None) if len(self._latest) < self._count else None
        cohorts = [(self._latest.get(number) or blank).record for number in range(self._count)]  # type: ignore[union-attr]
        record = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self._runs], *cohorts)
        return record._replace(status=np.where(record.running, np.int32(unfinished), record.status))
