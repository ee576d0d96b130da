"""When a noisy search is audited, and with how many evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.stages.noise.audit import ENTRANTS
from jaxde.stages.task import Task

TELLING_SAMPLES = 30
"""With fewer, a standard error says too little."""
_MOST_HEATS = 512
_LAST_SHARE, _SHORTEST_LAST = 16, 64
_FOR_MARGINS = 16  # samples, to measure the noise of a constraint


class Schedule(NamedTuple):
    """In evaluations."""

    period: int
    """Of the search, between two audits."""
    heats: int
    """In each of those audits."""
    samples: int
    """Of each one's winner."""
    audits: int
    last: int
    """For the last audit."""
    pilot: int
    """Of one point before the search, to measure the noise of the constraints."""

    @staticmethod
    def of(task: Task) -> "Schedule":
        last = min(max(task.budget // _LAST_SHARE, _SHORTEST_LAST), task.budget // 2, task.budget - task.given)
        period = max(min(task.budget // 12, (task.patience or task.budget) // 2), 100)
        heats = min(max(period // 60, 4), _MOST_HEATS)
        samples, pilot = heats, 0
        if task.constraints:
            samples = max(heats, _FOR_MARGINS)
            pilot = min(samples, task.budget // 8, task.budget - task.given - last)
        left = task.budget - last - pilot - max(task.given, period // 2)
        return Schedule(period, heats, samples, max(left, 0) // (period + ENTRANTS * heats + samples), last, pilot)

    @property
    def length(self) -> int:
        return ENTRANTS * self.heats + self.samples

    @property
    def reserve(self) -> int:
        return self.pilot + self.audits * self.length + self.last

    @property
    def last_heats(self) -> int:
        return min(self.last // (3 * ENTRANTS), _MOST_HEATS)

    @property
    def last_samples(self) -> int:
        """The fewest that the last audit has for its winner."""
        return 2 * self.last // 3

    @staticmethod
    def last_samples_after(spent: Array) -> Array:
        """The same, for a run that ended after so many evaluations."""
        return 2 * jnp.maximum(spent // _LAST_SHARE, _SHORTEST_LAST) // 3
