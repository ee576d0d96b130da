"""Evolutions for real problems, which are one stage of several."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde.core.pool import Pool
from jaxde.core.pytree import pytree
from jaxde.stages.evolution import HARMLESS_BATCH, Evolution, EvolutionState
from jaxde.stages.noise.statistics import Estimate
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, StepContext, steps_in_rounds
from jaxde_kernels.masked import put


@pytree
class UntilConverged(Evolution):
    """An evolution that is finished once its members agree."""

    def generation(self, state: EvolutionState, context: StepContext, use: int) -> Generation:
        # Sorting is sharpest near the best, which must therefore be its own.
        own_best = dataclasses.replace(context.best, f=jnp.min(state.pool.scores.f))
        return dataclasses.replace(super().generation(state, context, use), best=own_best)

    def is_finished(self, state: EvolutionState, context: StepContext) -> Array:
        return self.members_agree(state, 0 if context.tolerance is None else context.tolerance)

    def is_within_noise(self, state: EvolutionState, context: StepContext) -> Array:
        """Whether the members' values differ by less than the noise that has been measured."""
        (slots, alive), noise = self.members(state), context.recorded["noise"]
        return (Estimate.of(state.pool.fitness(slots), alive).deviation < noise) & (noise < jnp.inf)

    def usual_steps(self, job: Job, lanes: int) -> int:
        return super().usual_steps(job, lanes) * job.budget // self.schedule.budget

    def most_steps(self, job: Job, lanes: int) -> int:
        return steps_in_rounds(
            job.budget, self.sizes.last, min(lanes, HARMLESS_BATCH) if job.has_wide_batches else lanes
        )


@pytree
class Seeded(UntilConverged):
    """An evolution that is finished once its members agree, and whose very first population includes its start."""

    def begin(self, state: EvolutionState, context: StepContext, start: Centre) -> EvolutionState:
        state = super().begin(state, context, start)
        points = put(state.pool.points, state.clock.size[None], start.x[None], state.clock.generations[None] == 0)
        return state._replace(pool=Pool(points, state.pool.scores))
