"""When a noisy search is audited, and with how many evaluations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.stages.noise.audit import ENTRANTS
from jaxde.stages.spec import Job

TELLING_SAMPLES = 30
"""With fewer samples than this, a standard error says too little."""
_MOST_HEATS = 512
_LAST_SHARE, _SHORTEST_LAST = 16, 64
_FOR_MARGINS = 16  # samples, to measure the noise of a constraint


class AuditSchedule(NamedTuple):
    """When audits come and how long they are, counted in evaluations."""

    period: int
    """The evaluations of the search between two audits."""
    heats: int
    """How often each entrant is evaluated in the race of such an audit."""
    samples: int
    """How often an audit's winner is evaluated after the race."""
    audits: int
    last: int
    """The evaluations of the last audit."""
    last_heats: int
    pilot: int
    """The evaluations of one point before the search, to measure the noise of the constraints."""

    @staticmethod
    def of(job: Job) -> "AuditSchedule":
        last = min(max(job.budget // _LAST_SHARE, _SHORTEST_LAST), job.budget // 2, job.budget - job.given)
        period = max(min(job.budget // 12, (job.patience or job.budget) // 2), 100)
        heats = min(max(period // 60, 4), _MOST_HEATS)
        samples, pilot = heats, 0
        if job.constraints:
            samples = max(heats, _FOR_MARGINS)
            pilot = min(samples, job.budget // 8, job.budget - job.given - last)
        left = job.budget - last - pilot - max(job.given, period // 2)
        audits = max(left, 0) // (period + ENTRANTS * heats + samples)
        return AuditSchedule(period, heats, samples, audits, last, min(last // (3 * ENTRANTS), _MOST_HEATS), pilot)

    @property
    def length(self) -> int:
        return ENTRANTS * self.heats + self.samples

    @property
    def reserve(self) -> int:
        return self.pilot + self.audits * self.length + self.last

    @property
    def last_samples(self) -> int:
        """The fewest that the last audit has for its winner."""
        return 2 * self.last // 3

    @staticmethod
    def last_samples_after(spent: Array) -> Array:
        """The fewest samples that the last audit's winner had, in a run that ended after this many evaluations."""
        return 2 * jnp.maximum(spent // _LAST_SHARE, _SHORTEST_LAST) // 3
