"""Points that depend on no other's value: where stages begin, and the user's own."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxde.stages.stage import BEGINNING, Asked, Now, Stage, Told
from jaxde.stages.task import Task
from jaxde_kernels.masked import take

_MIDDLE = 0.1

Origin = Callable[[Now], Array]


def shares(now: Now) -> Array:
    """A random share of each side. All that begins at one moment gets the same, so it is compiled once."""
    return now.random(BEGINNING).uniform(1, now.task.dim, dtype=now.task.dtype)


def anywhere(now: Now, share: float = 0.8) -> Array:
    """In the middle `share` of each side."""
    return now.box.clip(now.box.at(0.5 + share * (shares(now) - 0.5)))[0]


def at_best(now: Now) -> Array:
    """With no best point yet, one near the centre, which on average is nearest to the minimum."""
    return jnp.where(now.best.is_blank, anywhere(now, _MIDDLE), now.best_x)


def where_left(now: Now) -> Array:
    """At the centre of the stage before, and as widely spread."""
    return now.origin


def near_best(now: Now) -> Array:
    """A random way off, at any scale from half a side down to a thousandth of that."""
    u = shares(now)
    low_digits = 1024 * u[0, 0] - jnp.floor(1024 * u[0, 0])
    offset = jnp.exp(-7 * low_digits) * (3 * u - 1.5)
    hopped = now.box.clip(now.best_x[None] + offset * now.box.half_width)[0]
    return jnp.where(jnp.array(now.task.whole), now.best_x, hopped)


@dataclasses.dataclass(frozen=True)
class Given(Stage[Array]):
    """The points of `x0`. Its state is how many have their values."""

    def init(self, now: Now) -> Array:
        return jnp.int32(0)

    def begin(self, state: Array, now: Now) -> Array:
        return jnp.int32(0)

    def ask(self, state: Array, now: Now) -> Asked:
        points = take(now.x0, jnp.minimum(state + now.lane_numbers, len(now.x0) - 1))
        return Asked(points, now.live_of(len(now.x0) - state))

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
