"""Letting the user watch a search: a progress bar, and a callback."""

from collections.abc import Callable

from jaxde.core.progress import Progress
from jaxde.drivers.hooks.timer import Timer
from jaxde.drivers.loop import Hook, Loop


class ProgressBar(Hook):
    """Counts evaluations, or the seconds of a timer."""

    def __init__(self, timer: Timer | None, note: Callable[[], str]) -> None:
        self._timer, self._note = timer, note

    def begin(self, loop: Loop) -> None:
        super().begin(loop)
        total, unit = (self._timer.allowed, "s") if self._timer else (loop.ledger.runs * loop.ledger.budget, "evals")
        self._bar = Progress(total, unit, is_shown=True)
        self.between_turns()

    def between_turns(self) -> None:
        done = min(self._timer.used, self._timer.allowed) if self._timer else self.loop.ledger.accounted_for
        self._bar.show(done, self._note())

    def end(self) -> None:
        self._bar.close()


class Callback(Hook):
    pauses = True

    def __init__(self, should_stop: Callable[[], object]) -> None:
        self._should_stop = should_stop

    def at_pause(self) -> bool:
        return bool(self._should_stop())
