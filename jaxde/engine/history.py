"""The best so far, at evenly spaced evaluation counts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.checks import LONGEST_RUN, whole_number
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pytree import pytree, static
from jaxde.core.result import History
from jaxde.engine.record import Extent, Record, Recorder, Step
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import put, take

_MOST_BYTES_OF_POINTS = 256 * 10**6  # as the user may want only the values


class Past(NamedTuple):
    best: Fitness
    x: Array | None


def _marks(count: int, budget: int) -> np.ndarray:
    return (np.arange(1, count + 1) * int(budget) // max(count, 1)).astype(np.int32)


@pytree
class HistoryRecorder(Recorder):
    """Keeps the history. With no marks it has no state, and reports an empty one."""

    name = "history"

    marks: Any = None
    """The evaluation counts at which it is taken. The last is the budget."""
    marks_per_batch: int = static(default=1)
    """The most of them that one batch can pass."""
    keeps_x: bool = static(default=True)

    @staticmethod
    def of(history: Any, extent: Extent) -> "HistoryRecorder":
        job, budget, marks_per_batch = extent.job, extent.budget, 1
        if not (count := whole_number("history", history, least=0, most=budget)):
            return HistoryRecorder()
        if budget == LONGEST_RUN:
            raise ValueError("history is taken at shares of max_evals, which max_time alone leaves open: pass both")
        keeps_x = extent.runs * count * job.dim * job.dtype.itemsize <= _MOST_BYTES_OF_POINTS
        extent.require(count * (2 + job.dim * keeps_x), f"history={count:,}", "lower history")
        while marks_per_batch * (budget // count) <= extent.lanes * max(job.jacobian_cost, 1):
            marks_per_batch *= 4  # so that few budgets differ in it
        return HistoryRecorder(_marks(count, budget), marks_per_batch, keeps_x)

    def start(self, x: Array, worst: Fitness, xp: Any) -> Past | None:
        if self.marks is None:
            return None
        rows = xp.zeros((len(self.marks), len(x)), x.dtype) if self.keeps_x else None
        return Past(worst.map(lambda leaf: xp.full(len(self.marks), leaf)), rows)

    def tell(self, own: Past | None, step: Step) -> Past | None:
        if own is None:
            return None
        before, fitness, count = step.before, step.fitness, len(self.marks)
        # The float quotient finds the next mark to within `slack` places; the comparisons below are exact.
        slack, nearest = 1 + count // 2**20, (before.nfev.astype(jnp.float32) / self.marks[-1] * count)
        places = nearest.astype(jnp.int32) + jnp.arange(-slack, self.marks_per_batch + slack, dtype=jnp.int32)
        exists = (places >= 0) & (places < count)
        taken = take(self.marks, jnp.where(exists, places, 0)) - before.nfev
        within = jnp.arange(1, len(fitness.f) + 1, dtype=jnp.int32)[None] * step.cost <= taken[:, None]
        best = jax.vmap(fitness.best)(within)
        is_new, is_due = best.beats(before.best), exists & (taken > 0) & (taken <= step.after.nfev - before.nfev)
        x = jnp.where(is_new[:, None], take(step.x, jax.vmap(fitness.argbest)(within)), before.x[None])
        latest = Past(select(is_new, best, before.best), x if self.keeps_x else None)
        return jax.tree.map(lambda old, new: put(old, places, new, is_due), own, latest)

    def extended(self, own: Past | None, records: Record, old_budget: int) -> Past | None:
        """The history is now taken at other counts. Each gets the latest entry that was recorded before it."""
        if own is None:
            return None
        earlier = np.searchsorted(_marks(len(self.marks), old_budget), self.marks, side="right") - 1
        is_known = (earlier >= 0) & (self.marks <= records.nfev[:, None])
        x: Any = None if own.x is None else np.where(is_known[..., None], own.x[:, earlier], np.nan)
        return Past(own.best.map(lambda column: np.where(is_known, column[:, earlier], np.inf)), x)

    def report(self, own: Past | None, record: Record, layout: Layout, xp: Any) -> History:
        own = own or Past(record.best.map(lambda leaf: leaf[..., None][..., :0]), record.x[..., None, :][..., :0, :])
        marks = xp.broadcast_to(np.zeros(0, np.int32) if self.marks is None else self.marks, own.best.f.shape)
        is_reached = marks <= record.nfev[..., None]
        best = jax.tree.map(lambda seen, last: xp.where(is_reached, seen, last[..., None]), own.best, record.best)
        (fun, violation), x = best.shown(xp), None if own.x is None else record.or_best(is_reached, own.x, layout, xp)
        return History(marks, fun, violation, x)
