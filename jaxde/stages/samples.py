"""Points that depend on no other's value: where stages begin, and the user's own."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxde.stages.stage import BEGINNING, Asked, Now, Stage, Task, Told
from jaxde_kernels.masked import take

_MIDDLE = 0.1

Origin = Callable[[Now, Array], Array]
"""A point to begin at, given how often the stage has begun before."""


def anywhere(now: Now, share: Array | float = 1) -> Array:
    """In the middle `share` of each side."""
    u = now.random(BEGINNING).uniform(1, now.task.dim, dtype=now.task.dtype)
    return now.box.clip(now.box.at(0.5 + share * (u - 0.5)))[0]


def at_best(now: Now, starts: Array) -> Array:
    return now.best_x


def best_then_anywhere(now: Now, starts: Array) -> Array:
    """With no best point yet, it first takes one near the centre, which on average is nearest to the minimum."""
    return jnp.where(
        (starts == 0) & ~now.best.is_blank, now.best_x, anywhere(now, jnp.where(starts == 0, _MIDDLE, 0.8))
    )


def best_then_hop(now: Now, starts: Array) -> Array:
    """A hop is a random way from the best point, at any scale from half a side down to a thousandth of that."""
    random = now.random(BEGINNING)
    offset = (10 ** (-3 * random.uniform()) * random.normal(1, now.task.dim)).astype(now.task.dtype)
    return jnp.where(
        jnp.array(now.task.whole) | (starts == 0),
        now.best_x,
        now.box.clip(now.best_x[None] + offset * now.box.half_width)[0],
    )


@dataclasses.dataclass(frozen=True)
class Given(Stage[Array]):
    """The points of `x0`. Its state is how many have their values."""

    def init(self, now: Now) -> Array:
        return jnp.int32(0)

    def begin(self, state: Array, now: Now) -> Array:
        return jnp.int32(0)

    def ask(self, state: Array, now: Now) -> Asked:
        points = take(now.x0, jnp.minimum(state + now.lane_numbers, len(now.x0) - 1))
        return Asked(points, jnp.minimum(jnp.minimum(len(now.x0) - state, now.lanes), now.room))

    def tell(self, state: Array, now: Now, told: Told) -> Array:
        return state + told.live

    def is_finished(self, state: Array, now: Now) -> Array:
        return state == len(now.x0)

    def generations(self, state: Array) -> Array:
        return jnp.int32(0)

    def lanes(self, task: Task) -> int:
        return 1

    def most_steps(self, task: Task, lanes: int) -> int:
        return -(-task.given // lanes)


def given(task: Task) -> Given | None:
    return Given() if task.given else None
