# mypy: disable-error-code="override"
"""mLSHADE-RL's local search: now and then, late in a run, a descent from the best member."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.stages.descent.differences import Descending, Descent
from jaxde.stages.detours import Between, Detour, Newcomers
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Proposal, StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

_OPENS_AT, _SHARE = 0.85, 0.02
_CHANCE, _CHANCE_AFTER_SUCCESS = 0.01, 0.1


class Searching(NamedTuple):
    descent: Descending
    began_at: Array
    x: Array
    """The best point of this search."""
    fitness: Fitness
    has_improved: Array


@pytree
class LocalSearch(Detour[Searching]):
    """What it finds takes the worst member's place."""

    descent: Descent
    allowance: int

    @staticmethod
    def of(job: Job) -> "LocalSearch | None":
        allowance = math.ceil(_SHARE * job.budget)
        if allowance <= job.dim or not len(job.reals):
            return None
        return LocalSearch(Descent(lengths=1, reach=0.01), allowance)

    def _limited(self, state: Searching, now: Between) -> StepContext:
        return dataclasses.replace(now, end=jnp.minimum(state.began_at + self.allowance, now.end))

    def init(self, now: Between) -> Searching:
        return Searching(self.descent.init(now), now.spent, now.best_x, now.spec.worst(), jnp.array(False))

    def is_wanted(self, state: Searching, now: Between) -> Array:
        chance = jnp.where(state.has_improved, _CHANCE_AFTER_SUCCESS, _CHANCE)
        return (now.upcoming.progress > _OPENS_AT) & (now.upcoming.random.uniform() < chance) & ~now.best.failed

    def begin(self, state: Searching, now: Between, start: Centre) -> Searching:
        fitness = now.upcoming.pool.fitness(now.population.slots[0])
        return Searching(self.descent.begin(state.descent, now, start), now.spent, start.x, fitness, jnp.array(False))

    def ask(self, state: Searching, now: Between) -> Proposal:
        return self.descent.ask(state.descent, self._limited(state, now))

    def tell(self, state: Searching, now: Between, told: EvaluatedBatch) -> Searching:
        lane = told.best_lane
        improves = (told.live > 0) & told.fitness.at(lane).beats(state.fitness)
        found = select(improves, (take(told.points, lane), told.fitness.at(lane)), (state.x, state.fitness))
        descent = self.descent.tell(state.descent, now, told)
        return Searching(descent, state.began_at, *found, state.has_improved | improves)

    def newcomers(self, before: Searching, after: Searching, now: Between, told: EvaluatedBatch) -> Newcomers:
        worst = Newcomers(
            now.upcoming.size - 1, after.x, after.fitness, after.has_improved & self.is_finished(after, now)
        )
        return jax.tree.map(lambda leaf: leaf[None], worst)

    def is_finished(self, state: Searching, now: Between) -> Array:
        return self.descent.is_finished(state.descent, now) | (now.spent >= self._limited(state, now).end)

    def most_steps(self, job: Job, lanes: int) -> int:
        return math.ceil((1 - _OPENS_AT) * job.budget)
