# mypy: disable-error-code="override"
"""LSHADE-EpSin's local search: ten points take a Gaussian walk, once, when few members are left."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.operators import repair
from jaxde.stages.detours import Detour, DetourContext, Newcomers
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Proposal
from jaxde_kernels.masked import take
from jaxde_kernels.sorting import masked_argsort

_WALKERS, _STEPS, _FEW_MEMBERS = 10, 250, 20


class GaussianWalkState(NamedTuple):
    points: Array
    fitness: Fitness
    leader: Array
    """The best point after the last step."""
    partners: Array
    """The rank of the member that each may replace."""
    number: Array
    told: Array
    steps: Array


@pytree
class GaussianWalk(Detour[GaussianWalkState]):
    def init(self, context: DetourContext) -> GaussianWalkState:
        walkers, zero = min(_WALKERS, context.upcoming.room), jnp.int32(0)
        points = jnp.zeros((walkers, context.spec.dim), context.spec.dtype)
        return GaussianWalkState(
            points, context.spec.worst(walkers), points[0], jnp.zeros(walkers, jnp.int32), zero, zero, zero
        )

    def is_wanted(self, state: GaussianWalkState, context: DetourContext) -> Array:
        return (
            (state.steps == 0)
            & (context.generation_number > 1)
            & (context.upcoming.size <= _FEW_MEMBERS)
            & ~context.best.failed
        )

    def begin(self, state: GaussianWalkState, context: DetourContext, start: Centre) -> GaussianWalkState:
        generation, walkers = context.upcoming, len(state.points)
        shuffled = masked_argsort(generation.random.uniform(generation.room), generation.alive, floor=jnp.float32(0))
        return state._replace(partners=shuffled[:walkers], number=jnp.minimum(generation.size, walkers))

    def ask(self, state: GaussianWalkState, context: DetourContext) -> Proposal:
        x, random = take(state.points, context.next_of_round(state.told, len(state.points))), context.upcoming.random
        y, b = context.box.centred(x), context.box.centred(state.leader[None])
        g, pulls = jnp.maximum(context.generation_number - 1, 1).astype(y.dtype), random.normal(2, context.lanes, 1)
        moved = b + jnp.log(g) / g * jnp.abs(y - b) * random.normal(*y.shape) + pulls[0] * b - pulls[1] * y
        # The walkers begin anywhere, as NaN is redrawn like any other stray coordinate.
        points = repair.redraw(context.upcoming, jnp.where(state.steps == 0, jnp.nan, context.box.uncentred(moved)), x)
        return Proposal(points, context.live_of(state.number - state.told))

    def tell(self, state: GaussianWalkState, context: DetourContext, told: EvaluatedBatch) -> GaussianWalkState:
        points, fitness = told.collected((state.points, state.fitness), state.told, (told.points, told.fitness))
        walking = jnp.arange(len(points), dtype=jnp.int32) < state.number
        complete = (told.live > 0) & (state.told + told.live == state.number)
        leader = jnp.where(
            complete, take(points, fitness.relaxed(context.upcoming.level).argbest(walking)), state.leader
        )
        counts = jnp.where(complete, 0, state.told + told.live), state.steps + complete.astype(jnp.int32)
        return GaussianWalkState(points, fitness, leader, state.partners, state.number, *counts)

    def newcomers(
        self, before: GaussianWalkState, after: GaussianWalkState, context: DetourContext, told: EvaluatedBatch
    ) -> Newcomers:
        partners = take(before.partners, context.next_of_round(before.told, len(before.points)))
        generation = context.upcoming
        better = told.fitness.relaxed(generation.level).beats(generation.fitness(context.population.at(partners)))
        return Newcomers(partners, told.points, told.fitness, told.mask & better)

    def is_finished(self, state: GaussianWalkState, context: DetourContext) -> Array:
        return state.steps > _STEPS

    def most_steps(self, job: Job, lanes: int) -> int:
        return (_STEPS + 1) * -(-_WALKERS // lanes)
