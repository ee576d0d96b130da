# mypy: disable-error-code="override"
"""mLSHADE-RL's restart: once the population is crowded, members that are stuck are rebuilt."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree
from jaxde.operators import crossover, repair
from jaxde.stages.detours import Detour, DetourContext, Newcomers
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Proposal
from jaxde_kernels.indices import uniform_index
from jaxde_kernels.lanes import when
from jaxde_kernels.masked import compact, take


class RebuildingState(NamedTuple):
    ranks: Array
    number: Array
    told: Array


def _stale(context: DetourContext) -> Array:
    assert context.population.stale is not None
    return jnp.where(context.upcoming.alive, context.population.stale, 0)


def _is_stuck(context: DetourContext) -> Array:
    return (_stale(context) > 2 * context.spec.dim) & (jnp.arange(context.upcoming.room, dtype=jnp.int32) > 0)


def _is_crowded(context: DetourContext) -> Array:
    """Whether the fourth root of the volume that the population spans, relative to the box, is under 0.001."""
    slots = context.population.slots
    z = context.box.centred(context.upcoming.pool.x(jnp.where(context.upcoming.alive, slots, slots[0])))
    shares = jnp.where(context.box.half_width[0] > 0, jnp.ptp(z, axis=0) / 4, 1)
    return jnp.sum(jnp.log(shares)) / 4 < jnp.log(0.001)


@pytree
class Rebuilding(Detour[RebuildingState]):
    def init(self, context: DetourContext) -> RebuildingState:
        return RebuildingState(jnp.zeros(context.upcoming.room, jnp.int32), jnp.int32(0), jnp.int32(0))

    def is_wanted(self, state: RebuildingState, context: DetourContext) -> Array:
        is_stale = jnp.any(_is_stuck(context)) & (jnp.sum(_stale(context), dtype=jnp.int32) > 2 * context.upcoming.size)
        return when(is_stale, lambda: _is_crowded(context), jnp.array(False))

    def begin(self, state: RebuildingState, context: DetourContext, start: Centre) -> RebuildingState:
        stuck, room = _is_stuck(context), len(state.ranks)
        return RebuildingState(
            compact(jnp.arange(room, dtype=jnp.int32), stuck, room), jnp.sum(stuck, dtype=jnp.int32), jnp.int32(0)
        )

    def _ranks(self, state: RebuildingState, context: DetourContext) -> Array:
        return take(state.ranks, context.next_of_round(state.told, len(state.ranks)))

    def ask(self, state: RebuildingState, context: DetourContext) -> Proposal:
        lanes, box, generation = context.lanes, context.box, context.upcoming
        pool, random = generation.pool, generation.random
        x = pool.x(context.population.at(self._ranks(state, context)))

        def anybody(*shape: int) -> Array:
            return context.population.at(uniform_index(random.uniform(*shape), generation.size))

        # The weights do not add up to 1, so the points are measured from the centre of the box.
        a, b, u = box.centred(pool.x(anybody(lanes))), box.centred(pool.x(anybody(lanes))), random.uniform(3, lanes, 1)
        horizontal = box.uncentred(u[0] * a + u[1] * b + (2 * u[2] - 1) * (a - b))

        others = box.centred(jnp.take_along_axis(pool.points, anybody(*x.shape), axis=0))
        mixed = box.uncentred(random.uniform(*x.shape) * box.centred(x) + random.uniform(*x.shape) * others)
        # With a uniform rate, binomial crossover takes a uniform number of the coordinates.
        vertical = jnp.where(crossover.binomial(generation, random.uniform(lanes)), mixed, x)
        points = repair.midpoint(generation, jnp.where(random.uniform(lanes, 1) < 0.5, horizontal, vertical), x)
        return Proposal(points, context.live_of(state.number - state.told))

    def tell(self, state: RebuildingState, context: DetourContext, told: EvaluatedBatch) -> RebuildingState:
        return state._replace(told=state.told + told.live)

    def newcomers(
        self, before: RebuildingState, after: RebuildingState, context: DetourContext, told: EvaluatedBatch
    ) -> Newcomers:
        return Newcomers(self._ranks(before, context), told.points, told.fitness, told.mask)

    def is_finished(self, state: RebuildingState, context: DetourContext) -> Array:
        return state.told == state.number

    def most_steps(self, job: Job, lanes: int) -> int:
        return 0  # it is shorter than the generation before it
