"""A descent on exact derivatives, which come with each point that it tries."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.stages.descent.pace import Pace
from jaxde.stages.descent.walker import Place, Walk, Walker
from jaxde.stages.stage import Asked, Now, Slopes, Stage, Task, Told
from jaxde_kernels.lanes import select

_MOST_MISSES, _HOPELESS = 10, 10


class Following(NamedTuple):
    walk: Walk
    is_finished: Array
    pace: Pace


@dataclasses.dataclass(frozen=True)
class GradientDescent(Stage[Following]):
    cost: int
    """The evaluations that a point with its derivatives counts as."""
    reach: float = 0.1

    @property
    def slopes(self) -> Slopes:
        return Slopes(1, self.cost)

    def init(self, now: Now) -> Following:
        return Following(Walker(now, self.reach).at(now.origin), jnp.array(False), Pace.at_start(now))

    def begin(self, state: Following, now: Now) -> Following:
        return self.init(now)

    def ask(self, state: Following, now: Now) -> Asked:
        points = Walker(now, self.reach).along(state.walk, jnp.ones(now.lanes, now.task.dtype))
        return Asked(points, jnp.minimum(now.room, 1), wants_slopes=now.room >= self.cost)

    def tell(self, state: Following, now: Now, told: Told) -> Following:
        assert told.slopes is not None
        walker, kind = Walker(now, self.reach), now.task.value_type
        values, fitness = told.values, told.fitness.map(lambda column: column[:1])
        place = Place(told.points[:1], values.parts[:1].astype(kind), values.eq_tol[:1].astype(kind), fitness)
        walk, moves = walker.tried(state.walk, place, jnp.ones(1, now.task.dtype), told.mask[:1])
        pace = state.pace.after(state.walk, walk, moves)
        walk = select(moves, walker.aimed(walk, told.slopes[0].astype(kind) * now.box.half_width), walk)
        is_finished = (walk.misses >= _MOST_MISSES) | walker.is_flat(walk)
        if not now.task.constraints:
            is_finished |= pace.trails(walk, now, _HOPELESS)
        return select(told.live > 0, Following(walk, is_finished, pace), state)

    def is_finished(self, state: Following, now: Now) -> Array:
        return state.is_finished

    def generations(self, state: Following) -> Array:
        return jnp.int32(0)

    def lanes(self, task: Task) -> int:
        return 1

    def most_steps(self, task: Task, lanes: int) -> int:
        return task.budget
