"""What every run has found so far."""

import threading
from typing import Any

import jax
import numpy as np

from jaxde.checkpoints.saved import Rows
from jaxde.core.fitness import Fitness
from jaxde.core.pytree import with_each
from jaxde.core.result import Status
from jaxde.engine.engine import Engine
from jaxde.engine.points import Logbook, without_points
from jaxde.engine.record import Record


def _blank_records(engine: Engine, runs: int) -> Any:
    stacked = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (runs, *leaf.shape)), engine.blank_record())
    return jax.tree.map(np.array, without_points(stacked))


class Ledger:
    """Every run's latest record, on the host. It is there from before compiling, whatever may end the call."""

    def __init__(self, engine: Engine, runs: int, expected: int) -> None:
        """Make blank records, with room for the `expected` points of each run. That room grows when needed."""
        self._record = _blank_records(engine, runs)
        self._lock, self.budget, self.runs = threading.Lock(), int(engine.budget), runs
        self._logbook = (logbook := self._record.parts["points"]) and logbook.with_room(expected)._replace(
            size=0 * logbook.size
        )

    def write(self, rows: Rows, pages: Logbook | None = None) -> None:
        """The records come without their points. Those that are new are on the `pages` of the same runs."""
        with self._lock:
            if pages is not None:
                self._logbook = self._logbook.with_pages(pages, rows.numbers[0])
            rows.write_into(self._record)

    def restore(self, rows: Rows, points: Logbook | None) -> None:
        """Load the records and points of a checkpoint."""
        self.write(rows)
        if points is not None:
            room = max(self._logbook.x.shape[1], points.x.shape[1])
            self._logbook = points.with_room(room)._replace(size=self._record.parts["points"].size.copy())

    def reshape_for(self, engine: Engine) -> None:
        """Adapt the records to a new form of the values, which is learnt only while all evaluations have failed."""

        def failed(fitness: Fitness) -> Fitness:
            worst = engine.spec.worst(*fitness.f.shape, xp=np)
            return worst.map(np.copy)

        def shapes(part: Any) -> list[tuple[int, ...]]:
            return [leaf.shape for leaf in jax.tree.leaves(part)]

        record, self._logbook = with_each(Fitness, failed, (self._record, self._logbook))
        blank = _blank_records(engine, self.runs).parts
        parts = {name: own if shapes(own) == shapes(blank[name]) else blank[name] for name, own in record.parts.items()}
        self._record = record._replace(parts=parts)

    @property
    def points(self) -> Logbook | None:
        """The points of all runs so far. Written rows never change, so this is no copy."""
        return (logbook := self._logbook) and logbook.first_rows(logbook.size.max())

    def read(self, unfinished: Status = Status.RUNNING) -> Record:
        with self._lock:
            record, points = jax.tree.map(np.copy, self._record), self.points
        status = np.where(record.running, np.int32(unfinished), record.status)
        return record._replace(status=status, parts=record.parts | {"points": points})

    @property
    def running(self) -> Any:
        return self._record.running

    def spent(self, first: int, count: int) -> np.ndarray:
        return np.array(self._record.nfev[first : first + count])

    @property
    def accounted_for(self) -> int:
        """The evaluations that were spent, or never will be."""
        return int(np.where(self.running, self._record.nfev, self.budget).sum(dtype=np.int64))

    @property
    def best(self) -> float:
        """The least value that any run has at a feasible point."""
        best = self._record.best
        return float(np.min(best.f, where=best.violation is None or np.equal(best.violation, 0), initial=np.inf))

    def begun(self) -> Rows:
        return Rows(np.arange(self.runs), self._record).at(self._record.nfev > 0)
