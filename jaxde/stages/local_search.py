"""mLSHADE-RL's local search: now and then, late in a run, a descent from the best member."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.stages.descent.differences import Descending, Descent
from jaxde.stages.detours import Detour, Newcomers
from jaxde.stages.stage import Asked, Now, Told
from jaxde.stages.task import Task
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

_OPENS_AT, _SHARE = 0.85, 0.02
_CHANCE, _CHANCE_AFTER_SUCCESS = 0.01, 0.1


class Search(NamedTuple):
    descent: Descending
    began_at: Array
    x: Array
    """The best point of this search."""
    fitness: Fitness
    has_improved: Array


@dataclasses.dataclass(frozen=True)
class LocalSearch(Detour[Search]):
    """What it finds takes the worst member's place."""

    descent: Descent
    allowance: int

    @staticmethod
    def of(task: Task) -> "LocalSearch | None":
        allowance = math.ceil(_SHARE * task.budget)
        if allowance <= task.dim or not len(task.reals):
            return None
        return LocalSearch(Descent(lengths=1, reach=0.01), allowance)

    def _limited(self, state: Search, now: Any) -> Now:
        return dataclasses.replace(now, end=jnp.minimum(state.began_at + self.allowance, now.end))

    def init(self, now: Any) -> Search:
        return Search(self.descent.init(now), now.spent, now.best_x, now.task.worst(), jnp.array(False))

    def is_wanted(self, state: Search, now: Any) -> Array:
        chance = jnp.where(state.has_improved, _CHANCE_AFTER_SUCCESS, _CHANCE)
        return (now.upcoming.progress > _OPENS_AT) & (now.upcoming.random.uniform() < chance) & ~now.best.failed

    def begin(self, state: Search, now: Any) -> Search:
        pool, best = now.upcoming.pool, now.population.slots[0]
        descent = self.descent.begin(state.descent, dataclasses.replace(now, origin=pool.x(best)))
        return Search(descent, now.spent, pool.x(best), pool.fitness(best), jnp.array(False))

    def ask(self, state: Search, now: Any) -> Asked:
        return self.descent.ask(state.descent, self._limited(state, now))

    def tell(self, state: Search, now: Any, told: Told) -> Search:
        lane = told.best_lane
        improves = (told.live > 0) & told.fitness.at(lane).beats(state.fitness)
        found = select(improves, (take(told.points, lane), told.fitness.at(lane)), (state.x, state.fitness))
        descent = self.descent.close(self.descent.tell(state.descent, now, told), now)
        return Search(descent, state.began_at, *found, state.has_improved | improves)

    def newcomers(self, before: Search, after: Search, now: Any, told: Told) -> Newcomers:
        joins = after.has_improved & self.is_finished(after, now)
        return Newcomers(now.upcoming.size[None] - 1, after.x[None], after.fitness.map(lambda f: f[None]), joins[None])

    def is_finished(self, state: Search, now: Any) -> Array:
        return self.descent.is_finished(state.descent, now) | (now.spent >= self._limited(state, now).end)

    def most_steps(self, task: Task, lanes: int) -> int:
        return math.ceil((1 - _OPENS_AT) * task.budget)
