"""A run's best point, its history and its reason to stop: all that a result is made from."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.found import Found
from jaxde.core.known import Known
from jaxde.core.pytree import pytree, static
from jaxde.core.result import Status
from jaxde.engine.logbook import Logbook
from jaxde.stages.noise.reevaluated import Verdict
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import put, take

Part = TypeVar("Part")


class Record(NamedTuple):
    x: Array
    best: Fitness
    nfev: Array
    generations: Array
    """The generations completed, counting the first population."""
    improved_at: Array
    status: Array
    history: Fitness
    first: Fitness | None
    """The best of the first population, if there is a history."""
    stderr: Array | None
    """The standard error of the best value, if that is an estimate."""
    last_gain: Fitness | None = None
    """Under a tolerance, the best as of `improved_at`. Gains that are too small to count add up against it."""
    history_x: Array | None = None
    logbook: Logbook | None = None
    minima: Found | None = None

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    def without_points(self) -> "Record":
        """Stacked records whose logbooks keep only their sizes."""
        return self._replace(logbook=self.logbook and self.logbook.blank(0))

    def stopped(self, has_no_more: Array, reason: Any) -> "Record":
        """End the run where `has_no_more`, if it is still running."""
        status = jnp.where(self.best.failed, _code(Status.ALL_FAILED), reason)
        return self._replace(status=jnp.where(has_no_more & self.running, status, self.status))


def history_marks(history: int, budget: int) -> np.ndarray:
    """The evaluation counts at which the history is taken."""
    return (np.arange(1, history + 1) * int(budget) // max(history, 1)).astype(np.int32)


@pytree
class Recorder:
    """Keeps a `Record` of the best point that has been evaluated."""

    target: Array | None
    budget: Any
    end: Any
    """The budget, or the evaluations that a timed run is expected to have time for."""
    early_status: Any
    """Why a run has stopped, if its stage finishes before the end and still has `patience`."""
    patience: Any
    tolerances: Any
    """`atol` and `rtol`, or None."""
    marks: Any
    """The evaluation counts at which the history is taken, or None."""
    marks_per_batch: int = static()
    """The most of them that one batch can pass."""
    keeps_history_x: bool = static(default=False)
    logbook_rows: int = static(default=0)
    minima: int = static(default=0)
    """How many the stage lists."""

    @property
    def history(self) -> int:
        return 0 if self.marks is None else len(self.marks)

    def start(self, x: Array, worst: Fitness, status: Array) -> Record:
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        history, zero = worst.map(lambda leaf: xp.full(self.history, leaf)), xp.zeros((), np.int32)
        first, last_gain = worst if self.history else None, None if self.tolerances is None else worst
        return Record(x, worst, zero, zero, zero, status, history, first, None, last_gain)._replace(
            history_x=xp.zeros((self.history, len(x)), x.dtype) if self.history and self.keeps_history_x else None,
            logbook=Logbook.empty(self.logbook_rows, x, worst, xp) if self.logbook_rows else None,
            minima=Found.none(self.minima, x, worst.f, xp) if self.minima else None,
        )

    def with_known(self, record: Record, known: Known) -> Record:
        """Take the best of the known points, if it beats the record's. It may have reached the target already."""
        gains = known.best.beats(record.best)
        x, best = select(gains, (known.best_x, known.best), (record.x, record.best))
        last_gain = None if record.last_gain is None else select(gains, best, record.last_gain)
        record = record._replace(x=x, best=best, last_gain=last_gain)
        return self._with_status(record, self.target is not None and best.reaches(self.target))

    def tolerance(self, best: Fitness) -> Array | None:
        """The gain that does not count."""
        if self.tolerances is None:
            return None
        return jnp.asarray(self.tolerances[0] + self.tolerances[1] * jnp.where(best.is_blank, 0, jnp.abs(best.f)))

    def reason_to_end_early(self, record: Record) -> Array:
        return jnp.where(record.nfev - record.improved_at >= self.patience, _code(Status.PATIENCE), self.early_status)

    def counted(self, record: Record, x: Array, fitness: Fitness, live: Array, cost: Array | int) -> Record:
        """Take in a batch before the stage does. Its first `live` points count as `cost` evaluations each."""
        is_live = jnp.arange(len(fitness.f), dtype=jnp.int32) < live
        lane, contender = fitness.argbest(is_live), fitness.best(is_live)
        improved = (live > 0) & contender.beats(record.best)
        best_x, best = select(improved, (take(x, lane), contender), (record.x, record.best))
        if record.last_gain is not None and (tolerance := self.tolerance(best)) is not None:
            improved &= best.raised(tolerance).beats(record.last_gain)
            record = record._replace(last_gain=select(improved, best, record.last_gain))
        improved_at = jnp.where(improved, record.nfev + (lane + 1) * cost, record.improved_at)
        after = record._replace(x=best_x, best=best, nfev=record.nfev + live * cost, improved_at=improved_at)
        after = self._with_history(record, after, x, fitness, cost)
        return self._with_status(after, self.target is not None and best.reaches(self.target))

    def concluded(
        self, before: Record, record: Record, stage: Any, seen: Callable[[Array], Array], lanes: int
    ) -> Record:
        """Take in the stage's state after that batch. `seen` gives the stage's points in the user's units."""
        if not self.minima:
            return record
        found = _part_of(stage, Found)
        return record._replace(minima=found._replace(x=seen(found.x)))

    def _with_history(self, before: Record, after: Record, x: Array, fitness: Fitness, cost: Array | int) -> Record:
        if not self.history:
            return after
        # The float quotient finds the next mark to within `slack` places; the comparisons below are exact.
        slack = 1 + self.history // 2**20
        nearest = (before.nfev.astype(jnp.float32) / self.budget * self.history).astype(jnp.int32)
        places = nearest + jnp.arange(-slack, self.marks_per_batch + slack, dtype=jnp.int32)
        exists = (places >= 0) & (places < self.history)
        taken = take(self.marks, jnp.where(exists, places, 0)) - before.nfev
        within = jnp.arange(1, len(fitness.f) + 1, dtype=jnp.int32)[None] * cost <= taken[:, None]
        best = jax.vmap(fitness.best)(within)
        is_new, due = best.beats(before.best), exists & (taken > 0) & (taken <= after.nfev - before.nfev)
        best = select(is_new, best, before.best)
        history = jax.tree.map(lambda old, new: put(old, places, new, due), before.history, best)
        if before.history_x is not None:
            best_x = jnp.where(is_new[:, None], take(x, jax.vmap(fitness.argbest)(within)), before.x[None])
            after = after._replace(history_x=put(before.history_x, places, best_x, due))
        return after._replace(history=history, first=select(before.generations == 0, after.best, before.first))

    def _with_status(self, record: Record, has_reached_target: Array | bool) -> Record:
        status = jnp.where(record.nfev >= self.end, _code(Status.MAX_TIME), _code(Status.RUNNING))
        status = jnp.where(record.nfev >= self.budget, _code(Status.MAX_EVALS), status)
        status = jnp.where(has_reached_target, _code(Status.TARGET), status)
        return record.stopped(status != Status.RUNNING.value, status)


@pytree
class EstimateRecorder(Recorder):
    """Under noise the best sample is only the luckiest, so this records the verdict of the latest audit."""

    def start(self, x: Array, worst: Fitness, status: Array) -> Record:
        return Recorder.start(self, x, worst, status)._replace(stderr=worst.f)

    def counted(self, record: Record, x: Array, fitness: Fitness, live: Array, cost: Array | int) -> Record:
        return record._replace(nfev=record.nfev + live)

    def concluded(
        self, before: Record, record: Record, stage: Any, seen: Callable[[Array], Array], lanes: int
    ) -> Record:
        verdict = _part_of(stage, Verdict)
        after = record._replace(
            x=seen(verdict.x[None])[0], best=verdict.fitness, stderr=verdict.stderr, improved_at=verdict.improved_at
        )
        batch = verdict.fitness.map(lambda leaf: jnp.broadcast_to(leaf, lanes))
        points = jnp.broadcast_to(after.x, (lanes, len(after.x)))
        after = self._with_history(before._replace(x=after.x, best=after.best), after, points, batch, cost=1)
        return select(record.nfev > before.nfev, self._with_status(after, verdict.has_reached_target), before)


def _part_of(state: Any, kind: type[Part]) -> Part:
    """The one node of this kind in a stage's state."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    (part,) = (node for node in nodes if isinstance(node, kind))
    return part


def _code(status: Status) -> np.int32:
    return np.int32(status.value)
