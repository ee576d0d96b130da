"""Random steps of every length from the best point, to learn on what scale it can be improved."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.stages.stage import ASKING, Asked, Now, Stage, Told
from jaxde.stages.task import Task
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

_RANGE = 20  # from half a side down, in natural logarithms


class Hopping(NamedTuple):
    origin: Array
    told: Array
    best: Fitness
    length: Array
    """Of the best hop, in half sides."""


@dataclasses.dataclass(frozen=True)
class Hops(Stage[Hopping]):
    """The longest come first and win ties, so on a plateau it finds the plateau's width."""

    count: int

    def init(self, now: Now) -> Hopping:
        return Hopping(now.origin, jnp.int32(0), now.task.worst(), jnp.ones((), now.task.dtype))

    def begin(self, state: Hopping, now: Now) -> Hopping:
        return self.init(now)

    def _lengths(self, state: Hopping, now: Now) -> Array:
        return jnp.exp((state.told + now.lane_numbers).astype(now.task.dtype) * (-_RANGE / self.count))

    def ask(self, state: Hopping, now: Now) -> Asked:
        directions = 2 * now.random(ASKING).uniform(now.lanes, now.task.dim, dtype=now.task.dtype) - 1
        points = state.origin[None] + self._lengths(state, now)[:, None] * directions * now.box.half_width
        return Asked(points, now.live_of(self.count - state.told))

    def tell(self, state: Hopping, now: Now, told: Told) -> Hopping:
        lane = told.best_lane
        found = state._replace(best=told.fitness.at(lane), length=take(self._lengths(state, now), lane))
        state = select((told.live > 0) & found.best.beats(state.best), found, state)
        return state._replace(told=state.told + told.live)

    def is_finished(self, state: Hopping, now: Now) -> Array:
        return state.told == self.count

    def generations(self, state: Hopping) -> Array:
        return jnp.int32(0)

    def lanes(self, task: Task) -> int:
        return 1

    def most_steps(self, task: Task, lanes: int) -> int:
        return -(-self.count // lanes)
