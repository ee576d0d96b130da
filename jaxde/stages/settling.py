"""Evolutions for real problems, which are one stage of several."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde.core.pool import Pool
from jaxde.stages.evolution import HARMLESS_BATCH, Evolution, Evolving
from jaxde.stages.stage import Now, steps_in_rounds
from jaxde.stages.task import Task
from jaxde_kernels.lanes import when
from jaxde_kernels.masked import put


@dataclasses.dataclass(frozen=True)
class Settling(Evolution):
    """It is finished once its members agree."""

    def generation(self, state: Evolving, now: Now, use: int) -> Generation:
        # Sorting is sharpest near the best, which must therefore be its own.
        own_best = dataclasses.replace(now.best, f=jnp.min(state.pool.scores.f))
        return dataclasses.replace(super().generation(state, now, use), best=own_best)

    def is_finished(self, state: Evolving, now: Now) -> Array:
        def agree() -> Array:
            members, alive = self.members(state)
            columns = jax.tree.leaves(state.pool.fitness(jnp.where(alive, members, members[0])))
            alike = [jnp.ptp(each) == 0 for each in columns]
            return functools.reduce(jnp.logical_and, alike)

        return when((state.clock.told == 0) & ~self._is_first(state.clock), agree, jnp.array(False))

    def usual_steps(self, task: Task, lanes: int) -> int:
        return super().usual_steps(task, lanes) * task.budget // self.sizes.budget

    def most_steps(self, task: Task, lanes: int) -> int:
        return steps_in_rounds(task.budget, self.sizes.last, min(lanes, HARMLESS_BATCH) if task.lockstep else lanes)


@dataclasses.dataclass(frozen=True)
class Seeded(Settling):
    """Its very first population includes the point that it sets out from."""

    def begin(self, state: Evolving, now: Now) -> Evolving:
        state = super().begin(state, now)
        points = put(state.pool.points, state.clock.size[None], now.origin[None], state.clock.generations[None] == 0)
        return state._replace(pool=Pool(points, state.pool.scores))
