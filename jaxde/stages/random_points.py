"""Random points: all over the box, to start from the best of them, or at every distance from one point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.stages.chain import Phase, loop
from jaxde.stages.samples import anywhere, near_best, other_integers, where_left
from jaxde.stages.spec import Job
from jaxde.stages.stage import ASKING, BEGINNING, FILLING, TELLING, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde.stages.wrappers import StageWrapper, WrapperState
from jaxde_kernels.bits import Stream
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

_WIDEST_RATIO = 1e-3  # stands for a bound of 0
_PARTLY, _KEPT, _NEAR, _OTHER_INTEGERS = 0.5, 0.6, 0.25, 0.8
_RANGE_OF_HOPS, _RANGE_OF_FILLING = 20, 12  # from half a side down, in natural logarithms
_CLOSE = 0.01  # of half a side


def _random_points(random: Stream, count: int, context: StepContext) -> Array:
    sides = context.box.lower[None], context.box.upper[None]
    low, high = (jnp.where(end == 0, _WIDEST_RATIO * other, end) for end, other in (sides, sides[::-1]))
    u = random.uniform(count, context.spec.dim, dtype=context.spec.dtype)
    by_ratio = jnp.sign(low) * jnp.exp((1 - u) * jnp.log(jnp.abs(low)) + u * jnp.log(jnp.abs(high)))
    uses_ratio = (jnp.sign(low) * jnp.sign(high) > 0) & (random.uniform(count, 1) < 0.75)
    return jnp.where(uses_ratio, by_ratio, context.box.at(u))


def _hops(origin: Array, lengths: Array, shares: Array, context: StepContext) -> Array:
    return origin[None] + lengths[:, None] * (2 * shares - 1) * context.box.half_width


def scattered(context: StepContext, left_at: Centre) -> Centre:
    """A start for one of many descents: a random point, which may keep a part of the best one or lie near it."""
    random = context.random(TELLING)
    x, choice = context.box.clip(_random_points(random, 1, context))[0], random.uniform()
    near = near_best(context, left_at).x
    if len(context.spec.integers):
        near = jnp.where(random.uniform() < _OTHER_INTEGERS, other_integers(context, left_at).x, near)
    mixed = jnp.where(random.uniform(context.spec.dim) < _KEPT, context.best_x, x)
    is_anywhere = context.best.failed | (choice < _PARTLY)
    return Centre.at(jnp.where(is_anywhere, x, jnp.where(choice < 1 - _NEAR, mixed, near)))


class ScatterState(NamedTuple):
    origin: Array
    began_at: Array
    is_kept: Array
    """Which variables `Scatter` leaves as they are in the best point."""
    best: Centre
    """The best point so far, with the length of the hop that found it."""
    fitness: Fitness


@pytree
class Scatter(Stage[ScatterState]):
    """Draws random points and keeps the best. Between bounds of one sign, most are even in the logarithm.

    On some of its turns it keeps a random part of the best point, as a model may have only one of its terms wrong.
    """

    title = "random points"

    def init(self, context: StepContext) -> ScatterState:
        return ScatterState(
            context.best_x,
            context.spent,
            jnp.zeros(context.spec.dim, bool),
            Centre.at(context.best_x),
            context.spec.worst(),
        )

    def begin(self, state: ScatterState, context: StepContext, start: Centre) -> ScatterState:
        random = context.random(BEGINNING)
        is_kept = (random.uniform(context.spec.dim) < _KEPT) & (random.uniform() < _PARTLY) & ~state.fitness.failed
        return self.init(context)._replace(origin=start.x, is_kept=is_kept & ~jnp.all(is_kept))

    def _draws(self, state: ScatterState, context: StepContext) -> Centre:
        points = jnp.where(
            state.is_kept[None], context.best_x[None], _random_points(context.random(ASKING), context.lanes, context)
        )
        return Centre(points, jnp.zeros(context.lanes, context.spec.dtype))

    def ask(self, state: ScatterState, context: StepContext) -> Proposal:
        points, lengths = self._draws(state, context)
        return Proposal(points, jnp.minimum(context.lanes, context.room), lengths)

    def tell(self, state: ScatterState, context: StepContext, told: EvaluatedBatch) -> ScatterState:
        lane = told.best_lane
        best, fitness = Centre(take(told.points, lane), take(told.notes, lane)), told.fitness.at(lane)
        is_better = (told.live > 0) & (fitness.beats(state.fitness) | state.fitness.is_blank)
        return select(is_better, state._replace(best=best, fitness=fitness), state)

    def is_polishing(self, state: ScatterState) -> Array:
        return jnp.any(state.is_kept)

    def centre(self, state: ScatterState, context: StepContext) -> Centre:
        return state.best


@pytree
class Hops(Scatter):
    """Ever shorter steps from its start, until its phase ends, to learn on what scale that point can be improved.

    The longest win ties, so on a plateau it finds the plateau's width.
    """

    title = "random steps of every length"

    def _draws(self, state: ScatterState, context: StepContext) -> Centre:
        numbers = context.spent - state.began_at + context.lane_numbers
        count = jnp.maximum(context.end - state.began_at, 1)
        lengths = jnp.exp(numbers.astype(context.spec.dtype) * (-_RANGE_OF_HOPS / count).astype(context.spec.dtype))
        shares = context.random(ASKING).uniform(context.lanes, context.spec.dim, dtype=context.spec.dtype)
        return Centre(_hops(state.origin, lengths, shares, context), lengths)

    def close_spread(self, state: ScatterState, context: StepContext) -> Array:
        """The length of the best hop if that is tiny beside the box, and otherwise 0."""
        return jnp.where((state.best.spread < _CLOSE) & ~state.fitness.is_blank, state.best.spread, 0)

    def start_is_close(self, state: ScatterState, context: StepContext) -> Array:
        return self.close_spread(state, context) > 0


@pytree
class Filled(StageWrapper):
    """The lanes that its stage leaves idle try hops from the best point, of any length."""

    def ask(self, state: WrapperState, context: StepContext) -> Proposal:
        asked, random, kind = super().ask(state, context), context.random(FILLING), context.spec.dtype
        shares = random.uniform(context.lanes, context.spec.dim, dtype=kind)
        lengths = random.uniform(context.lanes, dtype=kind)
        hops = _hops(context.best_x, jnp.exp(-_RANGE_OF_FILLING * lengths), shares, context)
        hops = jnp.where(context.best.failed, context.box.at(shares), hops)
        fills = asked.live > 0 if asked.wants_jacobian is None else (asked.live > 0) & ~asked.wants_jacobian
        return asked._replace(
            points=jnp.where((context.lane_numbers < asked.live)[:, None], asked.points, hops),
            live=jnp.where(fills, jnp.minimum(context.lanes, context.room), asked.live),
            notes=(asked.notes, asked.live),
        )

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        notes, own = told.notes
        return super().tell(state, context, told._replace(live=jnp.minimum(own, told.live), notes=notes))

    def describe(self, job: Job) -> list[str]:
        return [*super().describe(job), "Spare lanes try random steps from the best point."]

    def usual_steps(self, job: Job, lanes: int) -> int:
        return -(-job.budget // lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        return job.budget if self.needs(job).jacobian_cost else self.usual_steps(job, lanes)


SCATTER, HOPS = Scatter(), Hops()


def many_starts(descent: Stage[Any], count: int, max_evals: int, reserve: int) -> tuple[Phase, ...]:
    """Descents of at most `max_evals`, one after another, each from the best of `count` random points."""
    return loop(
        Phase(SCATTER, anywhere, count, reserve),
        Phase(descent, where_left, max_evals, reserve, remark="from the best of them"),
    )
