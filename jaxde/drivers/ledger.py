"""What every run has found so far."""

import threading
from typing import Any

import jax
import numpy as np

from jaxde.checkpoints.saved import Rows
from jaxde.core.result import Status
from jaxde.engine.engine import Engine
from jaxde.engine.record import Record


class Ledger:
    """Every run's latest record, on the host. It is there from before compiling, whatever may end the call."""

    def __init__(self, engine: Engine, runs: int) -> None:
        self._record = jax.tree.map(lambda leaf: np.repeat(leaf[None], runs, axis=0), engine.blank_record())
        self._lock, self.budget, self.runs = threading.Lock(), int(engine.recorder.budget), runs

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

    def spent(self, first: int, count: int) -> np.ndarray:
        return np.array(self._record.nfev[first : first + count])

    @property
    def accounted_for(self) -> int:
        """The evaluations that were spent, or never will be."""
        return int(np.where(self.running, self._record.nfev, self.budget).sum(dtype=np.int64))

    def begun(self) -> Rows:
        rows = Rows(np.arange(self.runs), self.read())
        return rows.at(rows.tree.nfev > 0)
