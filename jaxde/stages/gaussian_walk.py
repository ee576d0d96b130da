# mypy: disable-error-code="override"
"""LSHADE-EpSin's local search: ten points take a Gaussian walk, once, when few members are left."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.operators import repair
from jaxde.stages.detours import Between, Detour, Newcomers
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Proposal
from jaxde_kernels.masked import take
from jaxde_kernels.sorting import masked_argsort

_WALKERS, _STEPS, _FEW_MEMBERS = 10, 250, 20


class Walkers(NamedTuple):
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
class GaussianWalk(Detour[Walkers]):
    def init(self, now: Between) -> Walkers:
        walkers, zero = min(_WALKERS, now.upcoming.room), jnp.int32(0)
        points = jnp.zeros((walkers, now.spec.dim), now.spec.dtype)
        return Walkers(points, now.spec.worst(walkers), points[0], jnp.zeros(walkers, jnp.int32), zero, zero, zero)

    def is_wanted(self, state: Walkers, now: Between) -> Array:
        return (state.steps == 0) & (now.generation_number > 1) & (now.upcoming.size <= _FEW_MEMBERS) & ~now.best.failed

    def begin(self, state: Walkers, now: Between, start: Centre) -> Walkers:
        generation, walkers = now.upcoming, len(state.points)
        shuffled = masked_argsort(generation.random.uniform(generation.room), generation.alive, floor=jnp.float32(0))
        return state._replace(partners=shuffled[:walkers], number=jnp.minimum(generation.size, walkers))

    def ask(self, state: Walkers, now: Between) -> Proposal:
        x, random = take(state.points, now.next_of_round(state.told, len(state.points))), now.upcoming.random
        y, b = now.box.centred(x), now.box.centred(state.leader[None])
        g, pulls = jnp.maximum(now.generation_number - 1, 1).astype(y.dtype), random.normal(2, now.lanes, 1)
        moved = b + jnp.log(g) / g * jnp.abs(y - b) * random.normal(*y.shape) + pulls[0] * b - pulls[1] * y
        # The walkers begin anywhere, as NaN is redrawn like any other stray coordinate.
        points = repair.redraw(now.upcoming, jnp.where(state.steps == 0, jnp.nan, now.box.uncentred(moved)), x)
        return Proposal(points, now.live_of(state.number - state.told))

    def tell(self, state: Walkers, now: Between, told: EvaluatedBatch) -> Walkers:
        points, fitness = told.collected((state.points, state.fitness), state.told, (told.points, told.fitness))
        walking = jnp.arange(len(points), dtype=jnp.int32) < state.number
        complete = (told.live > 0) & (state.told + told.live == state.number)
        leader = jnp.where(complete, take(points, fitness.relaxed(now.upcoming.level).argbest(walking)), state.leader)
        counts = jnp.where(complete, 0, state.told + told.live), state.steps + complete.astype(jnp.int32)
        return Walkers(points, fitness, leader, state.partners, state.number, *counts)

    def newcomers(self, before: Walkers, after: Walkers, now: Between, told: EvaluatedBatch) -> Newcomers:
        partners, generation = take(before.partners, now.next_of_round(before.told, len(before.points))), now.upcoming
        better = told.fitness.relaxed(generation.level).beats(generation.fitness(now.population.at(partners)))
        return Newcomers(partners, told.points, told.fitness, told.mask & better)

    def is_finished(self, state: Walkers, now: Between) -> Array:
        return state.steps > _STEPS

    def most_steps(self, job: Job, lanes: int) -> int:
        return (_STEPS + 1) * -(-_WALKERS // lanes)
