"""A global search along each axis, for functions that are a sum of one term for each variable.

Every probe moves one variable away from the same base point, so all axes are searched at once. Each takes the next
place by Brent-STEP (Baudiš and Pošík 2015). If the variables turn out to interact, it is finished after one round.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.pytree import pytree, static
from jaxde.stages.samples import shares
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.lanes import when
from jaxde_kernels.masked import take

_MOST_PROBES, _PATIENCE, _FEWEST_ROUNDS = 128, 40, 14  # the first two in probes for each variable
_ROUNDS_PER_CHECK, _ROUNDS_PER_EXPLORATION = 4, 3
_MARGIN = 1e-6
"""The gain that it looks for, as a share of the range of values along the axis."""


class Lines(NamedTuple):
    """For each real variable, a row of places in ascending order, as shares of its side."""

    places: Array
    heights: Array
    """The values less the base's. They are infinite at the two ends, in unused entries, and where one failed."""

    def with_more(self, places: Array, heights: Array) -> "Lines":
        """Add places to the lines. Each row of the arguments has one more for every variable."""
        if len(places) == 1:
            return self._with_one_more(places[0], heights[0])
        return lax.scan(lambda lines, row: (lines._with_one_more(*row), None), self, (places, heights))[0]

    def _with_one_more(self, place: Array, height: Array) -> "Lines":
        is_after, was_after = self.places > place[:, None], _shifted(self.places, -1) > place[:, None]

        def inserted(old: Array, new: Array) -> Array:
            return jnp.where(was_after, _shifted(old, 0), jnp.where(is_after, new[:, None], old))

        return Lines(inserted(self.places, place), inserted(self.heights, height))

    @property
    def lowest(self) -> tuple[Array, Array]:
        return _where_least(self.heights, self.places), jnp.min(self.heights, axis=1)

    def next_places(self, count: int, trusts_parabolas: Array) -> Array:
        """The vertices of parabolas that promise a gain, and then the middles of the gaps that hide one most easily."""
        known = self.heights < jnp.inf
        rise = self.heights - jnp.min(self.heights, axis=1, keepdims=True)
        highest = jnp.max(jnp.where(known, rise, 0), axis=1, keepdims=True)
        rise = (rise / jnp.where(highest > 0, highest, 1) + _MARGIN).astype(self.places.dtype)
        gaps, left, right = jnp.diff(self.places, axis=1), rise[:, :-1], rise[:, 1:]
        roots = jnp.sqrt(jnp.where(known[:, :-1], left, right)) + jnp.sqrt(jnp.where(known[:, 1:], right, left))
        difficulty = jnp.where(gaps > 0, roots / gaps, jnp.inf)

        slopes = (right - left) / gaps
        bend = jnp.diff(slopes, axis=1) / (gaps[:, :-1] + gaps[:, 1:])
        shift = -(slopes[:, :-1] + bend * gaps[:, :-1]) / (2 * bend)
        is_dip = (slopes[:, :-1] < 0) & (slopes[:, 1:] > 0) & (bend < jnp.inf)
        depth = jnp.where(is_dip, rise[:, 1:-1] - bend * shift**2, jnp.inf)
        depth = jnp.where(trusts_parabolas & (depth < 0), depth, jnp.inf)
        vertices, middles = self.places[:, 1:-1] + shift, self.places[:, :-1] + gaps / 2
        if count == 1:  # with no sort, it fits in a CPU's one kernel
            has_dip = jnp.min(depth, axis=1) < 0
            return jnp.where(has_dip, _where_least(depth, vertices), _where_least(difficulty, middles))[None]
        scores, places = jnp.hstack([depth, difficulty]), jnp.hstack([vertices, middles])
        return jnp.take_along_axis(places, lax.top_k(-scores, count)[1], axis=1).T


def _shifted(rows: Array, first: float) -> Array:
    return jnp.pad(rows[:, :-1], ((0, 0), (1, 0)), constant_values=first)


def _where_least(scores: Array, places: Array) -> Array:
    return jnp.take_along_axis(places, lax.argmin(scores, 1, jnp.int32)[:, None], axis=1)[:, 0]


class AxisSearchState(NamedTuple):
    base: Array
    base_value: Array
    lines: Lines
    probes: Array
    """This round's places, in rows with one for each variable."""
    joint: Array
    """The places of a point that moves all of them, which some rounds end with."""
    heights: Array
    told: Array
    rounds: Array
    gained_in: Array
    is_finished: Array


@pytree
class AxisSearch(Stage[AxisSearchState]):
    title = "a search along each axis"

    probes: int = static(default=1)
    """How many probes each variable gets in a round."""

    @property
    def _most_rounds(self) -> int:
        return max(_MOST_PROBES // self.probes, _FEWEST_ROUNDS)

    @property
    def _rounds_per_check(self) -> int:
        return _ROUNDS_PER_CHECK if self.probes == 1 else 1

    def init(self, context: StepContext) -> AxisSearchState:
        spec, zero = context.spec, jnp.int32(0)
        columns = jnp.arange(self._most_rounds * self.probes + 4, dtype=jnp.int32)[None]
        own = (0.5 + 0.5 * context.box.centred(context.best_x[None]))[0, spec.reals]
        places = jnp.where(columns == 1, own[:, None], jnp.minimum(columns, 1).astype(own.dtype))
        heights = jnp.broadcast_to(jnp.where(columns == 1, 0, spec.worst().f), places.shape)
        probes = (shares(context)[:, spec.reals] + np.arange(self.probes, dtype=spec.dtype)[:, None]) / self.probes
        waiting = jnp.zeros(probes.size + 1, spec.value_type), zero, zero, zero, jnp.array(False)
        return AxisSearchState(context.best_x, context.best.f, Lines(places, heights), probes, probes[0], *waiting)

    def begin(self, state: AxisSearchState, context: StepContext, start: Centre) -> AxisSearchState:
        return self.init(context)

    def _length(self, state: AxisSearchState) -> Array:
        return state.probes.size + (state.rounds % self._rounds_per_check == 0).astype(jnp.int32)

    def ask(self, state: AxisSearchState, context: StepContext) -> Proposal:
        reals, numbers = context.spec.reals, state.told + context.lane_numbers
        is_joint = (numbers == state.probes.size)[:, None]
        is_moved = is_joint | ((numbers % len(reals))[:, None] == jnp.arange(len(reals), dtype=jnp.int32)[None])
        probes = (
            state.probes
            if self.probes == 1
            else take(state.probes, jnp.minimum(numbers // len(reals), self.probes - 1))
        )
        sides = dataclasses.replace(context.box, lower=context.box.lower[reals], upper=context.box.upper[reals])
        moved = jnp.where(is_moved, sides.at(jnp.where(is_joint, state.joint[None], probes)), state.base[reals][None])
        return Proposal(
            context.spec.with_reals(moved, state.base[None]), context.live_of(self._length(state) - state.told)
        )

    def tell(self, state: AxisSearchState, context: StepContext, told: EvaluatedBatch) -> AxisSearchState:
        heights = told.collected(state.heights, state.told, told.fitness.f - state.base_value)
        state = state._replace(heights=heights, told=state.told + told.live)
        return when(state.told == self._length(state), lambda: self._next_round(state, context), state)

    def _next_round(self, state: AxisSearchState, context: StepContext) -> AxisSearchState:
        heights, rounds = state.heights[:-1].reshape(state.probes.shape), state.rounds + 1
        lines = state.lines.with_more(state.probes, heights)
        joint, lowest = lines.lowest
        highest = jnp.max(jnp.where(lines.heights < jnp.inf, lines.heights, 0), axis=1)
        gained_in = jnp.where(jnp.any(lowest < state.lines.lowest[1] - _MARGIN * highest), rounds, state.gained_in)
        eps = jnp.finfo(context.spec.dtype).eps
        slack = eps**0.5 * jnp.sum(jnp.abs(heights[0])) + 4 * eps * len(joint) * jnp.abs(state.base_value)
        adds_up = jnp.abs(state.heights[-1] - jnp.sum(heights[0])) < slack
        is_over = rounds > self._most_rounds - self._rounds_per_check
        is_over |= rounds - gained_in > max(_PATIENCE // self.probes, 2)
        is_finished = jnp.where(rounds == 1, ~adds_up, is_over & (state.told > heights.size))
        probes = lines.next_places(self.probes, (rounds % _ROUNDS_PER_EXPLORATION != 0) | (self.probes > 1))
        counts = jnp.int32(0), rounds, gained_in
        return AxisSearchState(state.base, state.base_value, lines, probes, joint, state.heights, *counts, is_finished)

    def is_finished(self, state: AxisSearchState, context: StepContext) -> Array:
        return state.is_finished

    def generations(self, state: AxisSearchState) -> Array:
        return state.rounds

    def needs(self, job: Job) -> Needs:
        return Needs(1, min(len(job.reals) + 1, job.most_rows))

    def rounds(self, job: Job) -> tuple[int, ...]:
        return (len(job.reals),) * (_ROUNDS_PER_CHECK - 1) + (len(job.reals) + 1,)

    def most_steps(self, job: Job, lanes: int) -> int:
        return min(self._most_rounds, -(-job.budget // len(job.reals))) * -(-(len(job.reals) + 1) // lanes)
