"""Saving the runs to a checkpoint as they go."""

import threading
import time

import jax
import numpy as np

from jaxde.checkpoints.checkpoint import Checkpoint
from jaxde.checkpoints.saved import Saved
from jaxde.drivers.driver import Slice
from jaxde.drivers.hooks.timer import Timer
from jaxde.drivers.loop import Hook, Limits, Loop
from jaxde.engine.points import without_points

_SECONDS_BETWEEN_SAVES = 1.0


class Saver(Hook):
    """Writes the checkpoint. A cohort is copied to the host only for a save, and only between its turns."""

    def __init__(self, checkpoint: Checkpoint, timer: Timer | None) -> None:
        self._checkpoint, self._timer, self._lock, self._next_save = checkpoint, timer, threading.Lock(), 0.0

    def begin(self, loop: Loop) -> None:
        super().begin(loop)
        size = loop.driver.cohort.size
        self._saved = {first: loop.saved.between(first, first + size) for first in range(0, loop.ledger.runs, size)}
        # The cohorts that have moved on since they were copied, with None for those that are taking a turn.
        self._unsaved: dict[int, Slice | None] = {}
        self._missed: set[int] = set()

    def before_slice(self, first: int, limits: Limits) -> Limits:
        with self._lock:
            self._unsaved[first] = None
        return limits

    def after_turn(self, first: int, done: Slice) -> None:
        with self._lock:
            self._unsaved[first] = done
            # An error in the next slice may take these states with it, and leave nothing to save.
            if first in self._missed or not done.record.running.any() or self.loop.driver.loses_slices:
                self._copy_to_host(first, done)

    def _copy_to_host(self, first: int, done: Slice) -> None:
        states = jax.tree.map(np.array, without_points(done.states)) if done.record.running.any() else None
        self._saved[first] = Saved.of(first, self.loop.ledger.runs, done.record, states, self.loop.saved)
        del self._unsaved[first]
        self._missed.discard(first)

    def between_turns(self) -> None:
        if time.monotonic() > self._next_save:
            self._save(is_last=False)

    def end(self) -> None:
        self._save(is_last=True)

    def _save(self, is_last: bool) -> None:
        began = time.monotonic()
        with self._lock:
            for first, done in list(self._unsaved.items()):
                if done is not None:
                    self._copy_to_host(first, done)
            self._missed, saved = set(self._unsaved), Saved.joined(list(self._saved.values()))
        self._checkpoint.save(saved, self.loop.ledger.points, self._timer.used if self._timer else 0, is_last)
        # Saving takes at most a tenth of the time.
        self._next_save = began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))
