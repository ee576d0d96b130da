"""Random points, the best of which is a better start than any one would be."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.stages.chain import Phase, loop
from jaxde.stages.samples import near_best, other_integers, where_left
from jaxde.stages.stage import ASKING, BEGINNING, TELLING, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde_kernels.bits import Stream
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

_WIDEST_RATIO = 1e-3  # stands for a bound of 0
_PARTLY, _KEPT, _NEAR, _OTHER_INTEGERS = 0.5, 0.6, 0.25, 0.8


def _random_points(random: Stream, count: int, now: StepContext) -> Array:
    sides = now.box.lower[None], now.box.upper[None]
    low, high = (jnp.where(end == 0, _WIDEST_RATIO * other, end) for end, other in (sides, sides[::-1]))
    u = random.uniform(count, now.spec.dim, dtype=now.spec.dtype)
    by_ratio = jnp.sign(low) * jnp.exp((1 - u) * jnp.log(jnp.abs(low)) + u * jnp.log(jnp.abs(high)))
    uses_ratio = (jnp.sign(low) * jnp.sign(high) > 0) & (random.uniform(count, 1) < 0.75)
    return jnp.where(uses_ratio, by_ratio, now.box.at(u))


def scattered(now: StepContext, left_at: Centre) -> Centre:
    """A start for one of many descents: a random point, which may keep a part of the best one or lie near it."""
    random = now.random(TELLING)
    x, choice = now.box.clip(_random_points(random, 1, now))[0], random.uniform()
    near = near_best(now, left_at).x
    if len(now.spec.integers):
        near = jnp.where(random.uniform() < _OTHER_INTEGERS, other_integers(now, left_at).x, near)
    mixed = jnp.where(random.uniform(now.spec.dim) < _KEPT, now.best_x, x)
    is_anywhere = now.best.failed | (choice < _PARTLY)
    return Centre.at(jnp.where(is_anywhere, x, jnp.where(choice < 1 - _NEAR, mixed, near)))


class Scattered(NamedTuple):
    x: Array
    fitness: Fitness
    is_kept: Array
    """Which variables stay as they are in the best point."""


@pytree
class Scatter(Stage[Scattered]):
    """Draws random points and keeps the best. Between bounds of one sign, most are even in the logarithm.

    On some of its turns it keeps a random part of the best point, as a model may have only one of its terms wrong.
    """

    title = "random points"

    def init(self, now: StepContext) -> Scattered:
        return Scattered(now.best_x, now.spec.worst(), jnp.zeros(now.spec.dim, bool))

    def begin(self, state: Scattered, now: StepContext, start: Centre) -> Scattered:
        random = now.random(BEGINNING)
        is_kept = (random.uniform(now.spec.dim) < _KEPT) & (random.uniform() < _PARTLY) & ~state.fitness.failed
        return self.init(now)._replace(is_kept=is_kept & ~jnp.all(is_kept))

    def ask(self, state: Scattered, now: StepContext) -> Proposal:
        points = jnp.where(state.is_kept[None], now.best_x[None], _random_points(now.random(ASKING), now.lanes, now))
        return Proposal(points, jnp.minimum(now.lanes, now.room))

    def tell(self, state: Scattered, now: StepContext, told: EvaluatedBatch) -> Scattered:
        lane = told.best_lane
        is_better = (told.live > 0) & ~state.fitness.beats(told.fitness.at(lane))
        return select(is_better, state._replace(x=take(told.points, lane), fitness=told.fitness.at(lane)), state)

    def centre(self, state: Scattered, now: StepContext) -> Centre:
        return super().centre(state, now)._replace(x=state.x)


SCATTER = Scatter()


def many_starts(descent: Stage[Any], count: int, max_evals: int, reserve: int) -> tuple[Phase, ...]:
    """Descents of at most `max_evals`, one after another, each from the best of `count` random points."""
    return loop(
        Phase(SCATTER, max_evals=count, reserve=reserve),
        Phase(descent, where_left, max_evals, reserve, remark="from the best of them"),
    )
