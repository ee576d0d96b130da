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
from jaxde.stages.descent.differences import Descent, DescentState
from jaxde.stages.detours import Detour, DetourContext, Newcomers
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Proposal, StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

_OPENS_AT, _SHARE = 0.85, 0.02
_CHANCE, _CHANCE_AFTER_SUCCESS = 0.01, 0.1


class LocalSearchState(NamedTuple):
    descent: DescentState
    began_at: Array
    x: Array
    """The best point of this search."""
    fitness: Fitness
    has_improved: Array


@pytree
class LocalSearch(Detour[LocalSearchState]):
    """A descent from the best member, whose result takes the worst member's place."""

    descent: Descent
    allowance: int

    @staticmethod
    def of(job: Job) -> "LocalSearch | None":
        allowance = math.ceil(_SHARE * job.budget)
        if allowance <= job.dim or not len(job.reals):
            return None
        return LocalSearch(Descent(lengths=1, reach=0.01), allowance)

    def _limited(self, state: LocalSearchState, context: DetourContext) -> StepContext:
        return dataclasses.replace(context, end=jnp.minimum(state.began_at + self.allowance, context.end))

    def init(self, context: DetourContext) -> LocalSearchState:
        return LocalSearchState(
            self.descent.init(context), context.spent, context.best_x, context.spec.worst(), jnp.array(False)
        )

    def is_wanted(self, state: LocalSearchState, context: DetourContext) -> Array:
        chance = jnp.where(state.has_improved, _CHANCE_AFTER_SUCCESS, _CHANCE)
        return (
            (context.upcoming.progress > _OPENS_AT)
            & (context.upcoming.random.uniform() < chance)
            & ~context.best.failed
        )

    def begin(self, state: LocalSearchState, context: DetourContext, start: Centre) -> LocalSearchState:
        fitness = context.upcoming.pool.fitness(context.population.slots[0])
        return LocalSearchState(
            self.descent.begin(state.descent, context, start), context.spent, start.x, fitness, jnp.array(False)
        )

    def ask(self, state: LocalSearchState, context: DetourContext) -> Proposal:
        return self.descent.ask(state.descent, self._limited(state, context))

    def tell(self, state: LocalSearchState, context: DetourContext, told: EvaluatedBatch) -> LocalSearchState:
        lane = told.best_lane
        improves = (told.live > 0) & told.fitness.at(lane).beats(state.fitness)
        found = select(improves, (take(told.points, lane), told.fitness.at(lane)), (state.x, state.fitness))
        descent = self.descent.tell(state.descent, context, told)
        return LocalSearchState(descent, state.began_at, *found, state.has_improved | improves)

    def newcomers(
        self, before: LocalSearchState, after: LocalSearchState, context: DetourContext, told: EvaluatedBatch
    ) -> Newcomers:
        worst = Newcomers(
            context.upcoming.size - 1, after.x, after.fitness, after.has_improved & self.is_finished(after, context)
        )
        return jax.tree.map(lambda leaf: leaf[None], worst)

    def is_finished(self, state: LocalSearchState, context: DetourContext) -> Array:
        return self.descent.is_finished(state.descent, context) | (context.spent >= self._limited(state, context).end)

    def most_steps(self, job: Job, lanes: int) -> int:
        return math.ceil((1 - _OPENS_AT) * job.budget)
