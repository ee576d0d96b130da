"""mLSHADE-RL's restart: once the population is crowded, members that are stuck are rebuilt."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.sizes import Sizes
from jaxde.operators import crossover, repair
from jaxde.operators.detour import Detour
from jaxde.operators.population import Population
from jaxde_kernels.indices import uniform_index
from jaxde_kernels.lanes import when
from jaxde_kernels.masked import compact, take


class Stuck(NamedTuple):
    ranks: Array
    number: Array


def _is_crowded(population: Population, now: Generation, alive: Array) -> Array:
    """Whether the fourth root of the volume that the population spans, relative to the box, is under 0.001."""
    z = now.box.centred(now.pool.x(jnp.where(alive, population.slots, population.slots[0])))
    shares = jnp.where(now.box.half_width[0] > 0, jnp.ptp(z, axis=0) / 4, 1)
    return jnp.sum(jnp.log(shares)) / 4 < jnp.log(0.001)


class Restart(Detour[Stuck]):
    def init(self, sizes: Sizes, box: Box, worst: Fitness) -> Stuck:
        return Stuck(jnp.zeros(sizes.first, jnp.int32), jnp.int32(0))

    def most_steps(self, sizes: Sizes, generation_steps: int) -> int:
        return generation_steps

    def consider(self, state: Stuck, population: Population, now: Generation) -> Stuck:
        assert population.stale is not None
        ranks = jnp.arange(len(state.ranks), dtype=jnp.int32)
        alive = ranks < now.next_size
        stale = jnp.where(alive, population.stale, 0)
        stuck = (stale > 2 * now.box.dim) & (ranks > 0)

        def listed() -> Stuck:
            number = jnp.where(_is_crowded(population, now, alive), jnp.sum(stuck, dtype=jnp.int32), 0)
            return Stuck(compact(ranks, stuck, len(ranks)), number)

        return when(jnp.any(stuck) & (jnp.sum(stale, dtype=jnp.int32) > 2 * now.next_size), listed, state)

    def trials(self, state: Stuck) -> Array:
        return state.number

    def propose(self, state: Stuck, population: Population, now: Generation, batch: Batch) -> Array:
        lanes, box = len(batch), now.box
        x = now.pool.x(population.at(take(state.ranks, jnp.minimum(batch.index, len(state.ranks) - 1))))

        def anybody(*shape: int) -> Array:
            return population.at(uniform_index(now.random.uniform(*shape), now.size))

        # The weights do not add up to 1, so the points are measured from the centre of the box.
        a, b, u = (
            box.centred(now.pool.x(anybody(lanes))),
            box.centred(now.pool.x(anybody(lanes))),
            now.random.uniform(3, lanes, 1),
        )
        horizontal = box.uncentred(u[0] * a + u[1] * b + (2 * u[2] - 1) * (a - b))

        others = box.centred(jnp.take_along_axis(now.pool.points, anybody(*x.shape), axis=0))
        mixed = box.uncentred(now.random.uniform(*x.shape) * box.centred(x) + now.random.uniform(*x.shape) * others)
        # With a uniform rate, binomial crossover takes a uniform number of the coordinates.
        vertical = jnp.where(crossover.binomial(now, now.random.uniform(lanes)), mixed, x)
        return repair.midpoint(now, jnp.where(now.random.uniform(lanes, 1) < 0.5, horizontal, vertical), x)

    def conclude(self, state: Stuck, population: Population, now: Generation) -> tuple[Stuck, Population]:
        rebuilt = jnp.arange(len(state.ranks), dtype=jnp.int32) < state.number
        return state._replace(number=jnp.int32(0)), population.replaced(state.ranks, now.offspring, rebuilt).ranked(now)
