"""LSHADE-EpSin's local search: ten points take a Gaussian walk, once, when few members are left."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.pool import vacant
from jaxde.core.sizes import Sizes
from jaxde.operators import repair
from jaxde.operators.detour import Detour
from jaxde.operators.population import Population
from jaxde_kernels.lanes import select, when
from jaxde_kernels.masked import masked_argsort, take

_WALKERS, _STEPS, _FEW_MEMBERS = 10, 250, 20


class Walk(NamedTuple):
    walkers: Array
    partners: Array
    """The rank of the member that each may replace."""
    number: Array
    """How many are walking."""
    rounds: Array
    generation: Array


class GaussianWalk(Detour[Walk]):
    def init(self, sizes: Sizes, box: Box, worst: Fitness) -> Walk:
        walkers, zero = vacant(min(_WALKERS, sizes.first)), jnp.int32(0)
        return Walk(walkers, jnp.zeros_like(walkers), zero, zero, zero)

    def kept(self, state: Walk) -> tuple[Array, ...]:
        return (state.walkers,)

    def most_steps(self, sizes: Sizes, generation_steps: int) -> int:
        return (_STEPS + 1) * _WALKERS

    def consider(self, state: Walk, population: Population, now: Generation) -> Walk:
        state = state._replace(generation=state.generation + (~now.first).astype(jnp.int32))

        def set_out() -> Walk:
            alive = jnp.arange(len(population.slots), dtype=jnp.int32) < now.next_size
            shuffled = masked_argsort(now.random.uniform(len(alive)), alive, floor=jnp.float32(0))
            walkers = len(state.walkers)
            return state._replace(partners=shuffled[:walkers], number=jnp.minimum(now.next_size, walkers))

        return when(~now.first & (state.rounds == 0) & (now.next_size <= _FEW_MEMBERS), set_out, state)

    def trials(self, state: Walk) -> Array:
        return state.number

    def propose(self, state: Walk, population: Population, now: Generation, batch: Batch) -> Array:
        walking = jnp.arange(len(state.walkers), dtype=jnp.int32) < state.number
        leader = take(state.walkers, now.fitness(state.walkers).argbest(walking))
        x = now.pool.x(take(state.walkers, jnp.minimum(batch.index, len(walking) - 1)))
        y, b = now.box.centred(x), now.box.centred(now.pool.x(leader[None]))
        g, pulls = jnp.maximum(state.generation, 1).astype(y.dtype), now.random.normal(2, len(batch), 1)
        moved = b + jnp.log(g) / g * jnp.abs(y - b) * now.random.normal(*y.shape) + pulls[0] * b - pulls[1] * y
        # The walkers begin anywhere, as NaN is redrawn like any other stray coordinate.
        return repair.redraw(now, jnp.where(state.rounds == 0, jnp.nan, now.box.uncentred(moved)), x)

    def conclude(self, state: Walk, population: Population, now: Generation) -> tuple[Walk, Population]:
        walkers = now.trials[: len(state.walkers)]
        walking = jnp.arange(len(walkers), dtype=jnp.int32) < state.number
        better = walking & now.fitness(walkers).beats(now.fitness(population.at(state.partners)))
        population = population.replaced(state.partners, walkers, better)
        ends = state.rounds == _STEPS
        state = state._replace(walkers=walkers, number=jnp.where(ends, 0, state.number), rounds=state.rounds + 1)
        return state, select(ends, population.ranked(now), population)
