"""What every run has found so far."""

import threading
from typing import Any

import jax
import numpy as np

from jaxde.checkpoints.saved import Rows
from jaxde.core.result import Status
from jaxde.engine.engine import Engine
from jaxde.engine.logbook import Logbook
from jaxde.engine.record import Record


class Ledger:
    """Every run's latest record, on the host. It is there from before compiling, whatever may end the call."""

    def __init__(self, engine: Engine, runs: int) -> None:
        blank = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (runs, *leaf.shape)), engine.blank_record())
        self._record = jax.tree.map(np.array, blank.without_points())
        self._lock, self.budget, self.runs = threading.Lock(), int(engine.recorder.budget), runs
        self._logbook = self._record.logbook and self._record.logbook.blank(self.budget)

    def write(self, rows: Rows, pages: Logbook | None = None) -> None:
        """The records come without their points. Those that are new are on the `pages` of the same runs."""
        with self._lock:
            if pages is not None:
                self._logbook.collect(pages, rows.numbers[0])
            rows.write_into(self._record)

    def restore_points(self, earlier: Logbook) -> None:
        for whole, known in zip(jax.tree.leaves(self._logbook[:2]), jax.tree.leaves(earlier[:2]), strict=True):
            whole[:, : known.shape[1]] = known

    def read(self, unfinished: Status = Status.RUNNING) -> Record:
        """A copy, but for the points, which never change once they are written."""
        with self._lock:
            record = jax.tree.map(np.copy, self._record)
        if record.logbook is not None:
            sizes = record.logbook.size
            record = record._replace(logbook=self._logbook.first_rows(sizes.max())._replace(size=sizes))
        return record._replace(status=np.where(record.running, np.int32(unfinished), record.status))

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
        rows = Rows(np.arange(self.runs), self.read().without_points())
        return rows.at(rows.tree.nfev > 0)
