"""The distinct local minima that a run has listed."""

from typing import Any

import numpy as np
from jax import Array

from jaxde.core import tables
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, pytree, static
from jaxde.engine.record import Absent, Extent, Record, Recorder, Step
from jaxde.stages.minima.candidate import Found


@pytree
class Minima(tables.Tabular):
    """Distinct local minima, best first along the first axis. Where there are no more, `fun` is inf."""

    x: PyTree
    fun: Array

    def table(self) -> tables.Table:
        """List a row for each minimum of each run, as named columns that `pandas.DataFrame` takes."""
        return tables.rows({"fun": self.fun}, self.x, np.isfinite(self.fun))


@pytree
class MinimaRecorder(Recorder):
    """Copies the stage's list, in the user's units."""

    name = "minima"

    count: int = static()

    @classmethod
    def of(cls, count: int | None, extent: Extent) -> Recorder:
        if count is None:
            return Absent(cls.name)
        extent.require(count * (extent.job.dim + 2), f"minima={count:,}", "lower minima")
        return cls(count)

    def start(self, x: Array, worst: Fitness, xp: Any) -> Found:
        return Found(xp.zeros((self.count, len(x)), x.dtype), xp.full(self.count, worst.f))

    def tell(self, own: Found, step: Step) -> Found:
        found: Found = step.findings[self.name]
        return found._replace(x=step.seen(found.x))

    def report(self, own: Found, record: Record, layout: Layout, xp: Any) -> Minima:
        return Minima(record.or_best(own.f < np.inf, own.x, layout, xp), own.f)
