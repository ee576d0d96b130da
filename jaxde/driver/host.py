"""Running cohorts from Python, in slices short enough for a progress bar and for Ctrl-C."""

import collections
import dataclasses
import math
import os
import time
from concurrent import futures
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxde.core.result import Status
from jaxde.driver import plan
from jaxde.driver.cohort import Cohort
from jaxde.driver.programs import programs_for
from jaxde.driver.record import Record
from jaxde.driver.state import State

_SLICE_SECONDS = 0.4
_MOST_GROWTH = 64
_BYTES_UNDER_WAY = 2**29


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_device(cohort: Cohort) -> Cohort:
    """Move large inputs once rather than with each slice, and fetch those that lie on other devices."""
    home = plan.default_device() if cohort.mesh is None else cohort.whole

    def move(leaf: Any) -> Any:
        return jax.device_put(leaf, home) if isinstance(leaf, jax.Array) or np.size(leaf) > 4096 else leaf

    return jax.tree.map(move, cohort)


@dataclasses.dataclass
class _Job:
    """A cohort's turn at a worker."""

    number: int
    states: State | None = None


class Session:
    """Takes every cohort of a call to its end, `workers` at a time and in turns."""

    def __init__(self, cohort: Cohort, runs: int, workers: int) -> None:
        self._cohort, self._runs, self._workers = _on_device(cohort), runs, workers
        self._count = math.ceil(runs / cohort.size)
        self._records: dict[int, Record] = {}
        self._steps = 1
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._programs = programs_for(cohort)

    def _start(self, number: int) -> tuple[State, Record]:
        return self._programs.start(self._cohort, np.int32(number * self._cohort.size))

    def _take_turn(self, job: _Job) -> _Job:
        with jax.enable_x64(self._x64):
            if job.states is None:
                job.states, _ = self._start(job.number)
            turn_ends = time.perf_counter() + _SLICE_SECONDS / 2
            while job.states is not None and (began := time.perf_counter()) < turn_ends:
                steps = self._steps
                job.states, record = self._programs.advance(self._cohort, job.states, np.int32(steps))
                record = self._records[job.number] = jax.tree.map(np.array, record)
                if record.running.any():
                    growth = min(_SLICE_SECONDS / (time.perf_counter() - began), _MOST_GROWTH)
                    self._steps = int(np.clip(steps * growth, 1, 2**30))
                else:
                    job.states = None
        return job

    def run(self, progress: bool) -> None:
        """Return when all runs are done. After Ctrl-C, `records` holds all that was found."""
        unstarted = collections.deque(map(_Job, range(self._count)))
        at_once = min(max(_BYTES_UNDER_WAY // self._programs.state_bytes, self._workers), self._count)
        budget = self._cohort.engine.recorder.budget
        spent = np.zeros(self._count, np.int64)
        bar: Any = tqdm(total=self._runs * budget, unit=" evals", unit_scale=True, disable=not progress)
        pool = futures.ThreadPoolExecutor(self._workers)
        try:
            turns = {pool.submit(self._take_turn, unstarted.popleft()) for _ in range(at_once)}
            while turns:
                ended, turns = futures.wait(turns, _SLICE_SECONDS, futures.FIRST_COMPLETED)
                for job in (turn.result() for turn in ended):
                    record = self._records[job.number]
                    done = np.where(record.running, record.nfev, budget)[: self._runs].sum(dtype=np.int64)
                    bar.update(done - spent[job.number])
                    spent[job.number] = done
                    if job.states is not None:
                        turns.add(pool.submit(self._take_turn, job))
                    elif unstarted:
                        turns.add(pool.submit(self._take_turn, unstarted.popleft()))
        finally:
            bar.close()
            pool.shutdown(cancel_futures=True)

    def records(self, unfinished: Status = Status.RUNNING) -> Record:
        """Every run's latest record, stacked."""
        blank = jax.device_get(self._start(0)[1]) if len(self._records) < self._count else None
        cohorts = [self._records.get(number, blank) for number in range(self._count)]
        record = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self._runs], *cohorts)
        return record._replace(status=np.where(record.running, np.int32(unfinished), record.status))
