"""A run's best point, its history and its reason to stop: all that a result is made from."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pytree import pytree, static
from jaxde.core.result import History, Result, Status
from jaxde.stages.stage import Verdict
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import put, take


class Record(NamedTuple):
    x: Array
    best: Fitness
    nfev: Array
    generations: Array
    """Those completed, counting the first population."""
    improved_at: Array
    status: Array
    history: Fitness
    first: Fitness | None
    """The best of the first population, if there is a history."""
    stderr: Array | None
    """Of the best value, if that is an estimate."""

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING.value

    def stopped(self, has_no_more: Array, reason: Status) -> "Record":
        """Ended, if it was still running."""
        status = jnp.where(self.best.failed, _code(Status.ALL_FAILED), _code(reason))
        return self._replace(status=jnp.where(has_no_more & self.running, status, self.status))


@pytree
class Recorder:
    """Keeps a `Record` up to date."""

    target: Array | None
    budget: int = static()
    history: int = static()
    dearest: int = static(default=1)
    """The most evaluations that one point may count as."""
    estimates: bool = static(default=False)
    end: Array | None = None
    """The evaluations that a timed run is expected to have time for."""

    @property
    def marks(self) -> np.ndarray:
        """The evaluation counts at which the history is taken."""
        return (np.arange(1, self.history + 1) * self.budget // max(self.history, 1)).astype(np.int32)

    def start(self, x: Array, worst: Fitness, status: Array) -> Record:
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        history, zero = worst.map(lambda leaf: xp.full(self.history, leaf)), xp.zeros((), np.int32)
        return Record(
            x,
            worst,
            zero,
            zero,
            zero,
            status,
            history,
            worst if self.history else None,
            worst.f if self.estimates else None,
        )

    def add(
        self, record: Record, point_at: Callable[[Array], Array], fitness: Fitness, count: Array, cost: Array | int = 1
    ) -> Record:
        """Take in a batch, of which the first `count` are live and count as `cost` each. `point_at` gives a lane's."""
        lanes = jnp.arange(len(fitness.f), dtype=jnp.int32)
        lane = fitness.argbest(lanes < count)
        contender = fitness.at(lane)
        improved = (count > 0) & contender.beats(record.best)
        x, best = select(improved, (point_at(lane), contender), (record.x, record.best))
        improved_at = jnp.where(improved, record.nfev + (lane + 1) * cost, record.improved_at)
        after = record._replace(x=x, best=best, nfev=record.nfev + count * cost, improved_at=improved_at)
        if self.history:
            after = after._replace(
                history=self._extend_history(record, fitness, count, cost),
                first=select(record.generations == 0, best, record.first),
            )
        return after._replace(status=jnp.where(record.running, self._status(after), record.status))

    def judged(self, record: Record, verdict: Verdict, count: Array, lanes: int) -> Record:
        """Take in a batch of which only the `count` matters, as a stage has a better answer than its best sample."""
        record = record._replace(
            x=verdict.x, best=verdict.fitness, stderr=verdict.stderr, improved_at=verdict.improved_at
        )
        batch = verdict.fitness.map(lambda leaf: jnp.broadcast_to(leaf, lanes))
        after = dataclasses.replace(self, target=None).add(record, lambda _: verdict.x, batch, count)
        return after._replace(
            status=jnp.where(record.running & verdict.has_reached_target, _code(Status.TARGET), after.status)
        )

    def _extend_history(self, record: Record, fitness: Fitness, count: Array, cost: Array | int) -> Fitness:
        lanes, spacing = len(fitness.f), self.budget // self.history
        # The float quotient finds the next mark to within `slack` places; the comparisons below are exact.
        slack = 1 + self.history // 2**21
        nearest = (record.nfev.astype(jnp.float32) * (self.history / self.budget)).astype(jnp.int32)
        places = nearest + jnp.arange(-slack, lanes * self.dearest // spacing + 1 + slack, dtype=jnp.int32)
        exists = (places >= 0) & (places < self.history)
        taken = take(jnp.asarray(self.marks), jnp.where(exists, places, 0)) - record.nfev
        within = jnp.arange(1, lanes + 1, dtype=jnp.int32)[None] * cost <= taken[:, None]
        best = jax.vmap(fitness.best)(within)
        best = select(best.beats(record.best), best, record.best)
        due = exists & (taken > 0) & (taken <= count * cost)
        return jax.tree.map(lambda old, new: put(old, places, new, due), record.history, best)

    def _status(self, record: Record) -> Array:
        status: Any = _code(Status.RUNNING)
        if self.end is not None:
            status = jnp.where(record.nfev >= self.end, _code(Status.MAX_TIME), status)
        status = jnp.where(record.nfev >= self.budget, _code(Status.MAX_EVALS), status)
        if self.target is not None:
            status = jnp.where(record.best.reaches(self.target), _code(Status.TARGET), status)
        return jnp.where(record.best.failed & (status != Status.RUNNING.value), _code(Status.ALL_FAILED), status)

    def result(self, record: Record, layout: Layout, has_runs: bool) -> Result:
        """For one record or stacked ones. It keeps to NumPy if they do, which compiles nothing."""
        xp = np if isinstance(record.x, np.ndarray) else jnp
        marks = xp.broadcast_to(self.marks, record.history.f.shape)
        recorded = marks <= record.nfev[..., None]
        past = jax.tree.map(lambda seen, last: xp.where(recorded, seen, last[..., None]), record.history, record.best)

        def violation(fitness: Fitness) -> Array:
            if fitness.violation is not None:
                return fitness.violation
            return xp.where(fitness.failed, fitness.f, xp.zeros_like(fitness.f))

        def value(fitness: Fitness) -> Array:
            return fitness.f if fitness.violation is None else xp.where(fitness.failed, fitness.violation, fitness.f)

        first = () if record.first is None else (value(record.first), violation(record.first))
        feasible = violation(record.best) == 0
        return Result(
            x=layout.unflatten(record.x),
            fun=value(record.best),
            violation=violation(record.best),
            feasible=feasible,
            nfev=record.nfev,
            nit=xp.maximum(record.generations - 1, 0),
            status=record.status,
            success=feasible,
            history=History(marks, value(past), violation(past), *first),
            _has_runs=has_runs,
            stderr=record.stderr,
        )


def _code(status: Status) -> np.int32:
    return np.int32(status.value)
