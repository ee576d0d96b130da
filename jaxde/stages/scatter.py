"""Random points, the best of which is a better start than any one would be."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.stages.chain import Leg
from jaxde.stages.samples import where_left
from jaxde.stages.stage import ASKING, Asked, Centre, Now, Stage, Told
from jaxde.stages.task import Task
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take


class Scattered(NamedTuple):
    x: Array
    fitness: Fitness


@dataclasses.dataclass(frozen=True)
class Scatter(Stage[Scattered]):
    """Where a variable's bounds have one sign, most of its draws are even in the logarithm."""

    def init(self, now: Now) -> Scattered:
        return Scattered(now.best_x, now.task.worst())

    def begin(self, state: Scattered, now: Now) -> Scattered:
        return self.init(now)

    def ask(self, state: Scattered, now: Now) -> Asked:
        random, low, high = now.random(ASKING), now.box.lower[None], now.box.upper[None]
        u = random.uniform(now.lanes, now.task.dim, dtype=now.task.dtype)
        by_ratio = jnp.sign(low) * jnp.exp((1 - u) * jnp.log(jnp.abs(low)) + u * jnp.log(jnp.abs(high)))
        uses_ratio = (jnp.sign(low) * jnp.sign(high) > 0) & (random.uniform(now.lanes, 1) < 0.75)
        points = jnp.where(uses_ratio, by_ratio, now.box.at(u))
        return Asked(points, jnp.minimum(now.lanes, now.room))

    def tell(self, state: Scattered, now: Now, told: Told) -> Scattered:
        lane = told.best_lane
        is_better = (told.live > 0) & ~state.fitness.beats(told.fitness.at(lane))
        return select(is_better, Scattered(take(told.points, lane), told.fitness.at(lane)), state)

    def centre(self, state: Scattered, now: Now) -> Centre:
        return super().centre(state, now)._replace(x=state.x)

    def generations(self, state: Scattered) -> Array:
        return jnp.int32(0)

    def lanes(self, task: Task) -> int:
        return 1

    def most_steps(self, task: Task, lanes: int) -> int:
        return task.budget


def many_starts(descent: Stage[Any], count: int, most: int, leaving: int) -> tuple[Leg, Leg]:
    """Descents of at `most` so many evaluations, one after another, each from the best of `count` random points."""
    return Leg(Scatter(), most=count, leaving=leaving), Leg(descent, where_left, most, leaving, goes_back=1)
