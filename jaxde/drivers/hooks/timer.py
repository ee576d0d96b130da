"""Turning a time limit into evaluations: each cohort's share of the time that is left, at its latest speed."""

import dataclasses
import math
import threading
import time
from typing import Any

import jax
import numpy as np

from jaxde.drivers.driver import Replan, Slice
from jaxde.drivers.loop import Hook, Limits, Loop
from jaxde.stages.evolution import Evolution

# Shares of a cohort's time.
_SLICE, _PILOT, _LAST_REPLAN, _MEMORY, _HOME_STRETCH, _OVERRUN = 0.02, 0.04, 0.25, 0.1, 0.04, 0.02
# Launching a slice takes milliseconds, which must neither eat up the time nor pass for the speed of the search.
_SHORTEST_SLICES, _SECONDS_TO_MEASURE = (0.006, 0.015), 0.03  # in seconds
_LAUNCHES, _LONGEST_SLICE = 6, 0.1  # a slice lasts so many launches, but no more than that share of the whole time
_MISPLANNED, _MOST_REPLANS, _RAMP = 3, 2, 8
_MOST_SETTING_UP = 0.15  # of the whole time


@dataclasses.dataclass
class _Share:
    """One cohort's share of the time, and its speed."""

    left: float = 1
    """The part of the cohort's time that is left, as a weight beside the other cohorts'."""
    seconds: float = 0
    recent_evaluations: float = 0
    recent_seconds: float = 0
    end: int | None = None
    overdue_at: float | None = None
    """The seconds after which the cohort is cut off. Once this is set, `end` stays where it is."""
    running: Any = None
    spent: Any = None
    """Which of its runs were going when the slice began, and the counts of all."""


class Timer(Hook):
    """A clock that runs only while a search does, so compiling does not count."""

    def __init__(self, allowed: float, used: float, most_expected: int, setting_up_since: float) -> None:
        """No search is planned for more evaluations than `most_expected`, though it may run on beyond them."""
        self._most_expected, self._typical, self._starting = most_expected, _Share(), 0.0
        self.allowed, self._used, self._since = allowed, used, math.inf
        self._short_slices, self._setting_up_since = 0, setting_up_since
        self._lock, self._replans, self._is_settled = threading.RLock(), 0, False

    @property
    def used(self) -> float:
        return self._used + max(time.perf_counter() - self._since, 0)

    def begin(self, loop: Loop) -> None:
        super().begin(loop)
        # A program's first run is slow, which would pass for the speed of the search.
        states = jax.block_until_ready(loop.driver.advance(loop.driver.start(0, None), 0, None).states)
        began = time.perf_counter()
        jax.block_until_ready(loop.driver.advance(states, 0, None).record)
        least = min(_LAUNCHES * (time.perf_counter() - began), _LONGEST_SLICE * self.allowed)
        self._shortest = max(least, min(max(_SLICE * self.allowed, _SHORTEST_SLICES[0]), _SHORTEST_SLICES[1]))
        self._shares, loop.steps = {first: _Share() for first in loop.unfinished()}, 1
        self._weights, self._since = float(len(self._shares)), time.perf_counter()
        # The time before a search counts, unless it was so long that it must have gone to compiling.
        setting_up = self._since - self._setting_up_since
        self._used += setting_up if setting_up < _MOST_SETTING_UP * self.allowed else 0

    def end(self) -> None:
        self._used, self._since, self._setting_up_since = self.used, math.inf, time.perf_counter()

    def _seconds_left(self, share: _Share) -> float:
        part = max(self.loop.driver.threads, 1) * share.left / max(self._weights, 1e-9)
        searching = max(1 - self.loop.seconds_paused / max(self.used, 1e-9), 0.01)
        return max(self.allowed - self.used, 0) * searching * min(part, 1)

    def before_slice(self, first: int, limits: Limits) -> Limits:
        share, ledger, size = self._shares[first], self.loop.ledger, self.loop.driver.cohort.size
        share.running, share.spent = np.flatnonzero(ledger.running[first : first + size]), ledger.spent(first, size)
        seconds = max(_SLICE * (share.seconds + self._seconds_left(share)), self._shortest)
        return Limits(min(limits.seconds, seconds), self._end(share, int(share.spent[share.running].mean())))

    def _projected(self, share: _Share, spent: int) -> int | None:
        measured = share if share.recent_seconds >= self._shortest else self._typical
        if self._typical.seconds < min(_SECONDS_TO_MEASURE, _LAST_REPLAN * self.allowed):
            return None
        seconds = self._seconds_left(share)
        seconds = seconds if share.seconds else max(seconds - self._starting, seconds / 4)
        return spent + int(seconds * measured.recent_evaluations / measured.recent_seconds)

    def _end(self, share: _Share, spent: int) -> int:
        """The count at which the cohort's runs should stop, given their mean so far."""
        plan, budget = self.loop.driver.plan, self.loop.ledger.budget
        reserve, left = plan.needs.reserve, self._seconds_left(share)
        if self.used > (1 + _HOME_STRETCH) * self.allowed and not (reserve and share.end):
            return max(plan.job.given, 1)
        if share.end is not None and self._is_settled and share.overdue_at is None:
            whole = share.seconds + left
            if left <= _HOME_STRETCH * whole or spent >= share.end - reserve:
                share.overdue_at = math.inf if reserve else share.seconds + left + _OVERRUN * whole
        if share.overdue_at is not None and share.end is not None:
            return max(plan.job.given, 1) if share.seconds > share.overdue_at else share.end
        if (projected := self._projected(share, spent)) is None:
            return budget
        least = max(spent + (reserve // 2 if self._is_settled else 2 * reserve), plan.job.given, 1)
        share.end = min(max(projected, least), budget)
        return share.end

    def after_slice(self, first: int, done: Slice, starting: float, running: float) -> None:
        share, goes_on = self._shares[first], done.record.running.any()
        evaluations = (done.record.nfev[share.running] - share.spent[share.running]).mean()
        with self._lock:
            left = self._seconds_left(share)
            self._starting += 0 if share.seconds else (starting - self._starting) / 4
            share.seconds += starting + running
            remains = share.left * left / (left + starting + running) if goes_on else 0
            self._weights, share.left = self._weights - share.left + remains, remains
            # Slices soon grow long enough to measure, unless a callback or the runs' ends keep them short.
            self._short_slices = self._short_slices + 1 if running < self._shortest / 2 else 0
            if 0 < self._short_slices <= _RAMP or self._short_slices and not goes_on and self._typical.seconds:
                return
            self._typical.seconds += running
            memory = max(min(_MEMORY * (share.seconds + left), left), self._shortest)
            for each, span in ((share, memory), (self._typical, _MEMORY * self.allowed)):
                kept = math.exp(-running / span)
                each.recent_evaluations = kept * each.recent_evaluations + evaluations
                each.recent_seconds = kept * each.recent_seconds + running

    def between_turns(self) -> None:
        """Early on, raises `Replan` if the search was planned for far more evaluations than there will be, or fewer."""
        plan, ledger = self.loop.driver.plan, self.loop.ledger
        spent = int(ledger.spent(0, ledger.runs).mean())
        with self._lock:
            projected = self._projected(_Share(left=self._weights / len(self._shares)), spent)
            if projected is None or self.used < _PILOT * self.allowed or not ledger.running.any():
                return
            is_early = not self._is_settled or self.used < _LAST_REPLAN * self.allowed
            # Powers of four, so that later calls find their programs compiled.
            expected = min(4 ** round(math.log(max(projected, 8), 4)), self._most_expected)
            is_off = not 1 / _MISPLANNED < expected / plan.job.budget < _MISPLANNED
            # A lone evolution only follows its schedule, wherever that ends.
            if is_early and is_off and self._replans < _MOST_REPLANS and not isinstance(plan.stage, Evolution):
                self._replans, self._is_settled = self._replans + 1, False
                raise Replan(budget=expected)
            self._is_settled = True
