"""A global search along each axis, for functions that are a sum of one term for each variable.

Every probe moves one variable away from the same base point, so all axes are searched at once. Each takes the next
place by Brent-STEP (Baudiš and Pošík 2015). If the variables turn out to interact, it is finished after one round.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.pytree import pytree
from jaxde.stages.samples import shares
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.lanes import when
from jaxde_kernels.masked import put

_MOST_ROUNDS, _PATIENCE = 128, 40
_ROUNDS_PER_CHECK, _ROUNDS_PER_EXPLORATION = 4, 3
_MARGIN = 1e-6
"""The gain that it looks for, as a share of the range of values along the axis."""


class Lines(NamedTuple):
    """For each real variable, a row of places in ascending order, as shares of its side."""

    places: Array
    heights: Array
    """Over the base. Infinite at the two ends, in unused entries, and where an evaluation failed."""

    def with_one_more(self, place: Array, height: Array) -> "Lines":
        is_after, was_after = self.places > place[:, None], _shifted(self.places, -1) > place[:, None]

        def inserted(old: Array, new: Array) -> Array:
            return jnp.where(was_after, _shifted(old, 0), jnp.where(is_after, new[:, None], old))

        return Lines(inserted(self.places, place), inserted(self.heights, height))

    @property
    def lowest(self) -> tuple[Array, Array]:
        return _where_least(self.heights, self.places), jnp.min(self.heights, axis=1)

    def next_places(self, trusts_parabolas: Array) -> Array:
        """The vertex of a parabola that promises a gain, or else the middle of the gap that hides one most easily."""
        known = self.heights < jnp.inf
        rise = self.heights - jnp.min(self.heights, axis=1, keepdims=True)
        highest = jnp.max(jnp.where(known, rise, 0), axis=1, keepdims=True)
        rise = (rise / jnp.where(highest > 0, highest, 1) + _MARGIN).astype(self.places.dtype)
        gaps, left, right = jnp.diff(self.places, axis=1), rise[:, :-1], rise[:, 1:]
        roots = jnp.sqrt(jnp.where(known[:, :-1], left, right)) + jnp.sqrt(jnp.where(known[:, 1:], right, left))
        middle = _where_least(jnp.where(gaps > 0, roots / gaps, jnp.inf), self.places[:, :-1] + gaps / 2)

        slopes = (right - left) / gaps
        bend = jnp.diff(slopes, axis=1) / (gaps[:, :-1] + gaps[:, 1:])
        shift = -(slopes[:, :-1] + bend * gaps[:, :-1]) / (2 * bend)
        is_dip = (slopes[:, :-1] < 0) & (slopes[:, 1:] > 0) & (bend < jnp.inf)
        depth = jnp.where(is_dip, rise[:, 1:-1] - bend * shift**2, jnp.inf)
        vertex = _where_least(depth, self.places[:, 1:-1] + shift)
        return jnp.where(trusts_parabolas & (jnp.min(depth, axis=1) < 0), vertex, middle)


def _shifted(rows: Array, first: float) -> Array:
    return jnp.pad(rows[:, :-1], ((0, 0), (1, 0)), constant_values=first)


def _where_least(scores: Array, places: Array) -> Array:
    return jnp.take_along_axis(places, lax.argmin(scores, 1, jnp.int32)[:, None], axis=1)[:, 0]


class Scanning(NamedTuple):
    base: Array
    base_value: Array
    lines: Lines
    probes: Array
    """This round's place for each variable."""
    joint: Array
    """The places of a point that moves all of them, which some rounds end with."""
    heights: Array
    told: Array
    rounds: Array
    gained_in: Array
    is_finished: Array


@pytree
class AxisSearch(Stage[Scanning]):
    title = "a search along each axis"

    def init(self, now: StepContext) -> Scanning:
        spec, zero = now.spec, jnp.int32(0)
        count, columns = len(spec.reals), jnp.arange(_MOST_ROUNDS + 4, dtype=jnp.int32)[None]
        own = (0.5 + 0.5 * now.box.centred(now.best_x[None]))[0, spec.reals]
        places = jnp.where(columns == 1, own[:, None], jnp.minimum(columns, 1).astype(own.dtype))
        heights = jnp.broadcast_to(jnp.where(columns == 1, 0, spec.worst().f), places.shape)
        probes = shares(now)[0, spec.reals]
        waiting = jnp.zeros(count + 1, spec.value_type), zero, zero, zero, jnp.array(False)
        return Scanning(now.best_x, now.best.f, Lines(places, heights), probes, probes, *waiting)

    def begin(self, state: Scanning, now: StepContext, start: Centre) -> Scanning:
        return self.init(now)

    def _length(self, state: Scanning) -> Array:
        return len(state.probes) + (state.rounds % _ROUNDS_PER_CHECK == 0).astype(jnp.int32)

    def ask(self, state: Scanning, now: StepContext) -> Proposal:
        reals, numbers = now.spec.reals, (state.told + now.lane_numbers)[:, None]
        is_joint = numbers == len(reals)
        is_moved = is_joint | (numbers == jnp.arange(len(reals), dtype=jnp.int32)[None])
        sides = dataclasses.replace(now.box, lower=now.box.lower[reals], upper=now.box.upper[reals])
        moved = jnp.where(is_moved, sides.at(jnp.where(is_joint, state.joint, state.probes)), state.base[reals])
        return Proposal(now.spec.with_reals(moved, state.base[None]), now.live_of(self._length(state) - state.told))

    def tell(self, state: Scanning, now: StepContext, told: EvaluatedBatch) -> Scanning:
        heights = put(state.heights, state.told + now.lane_numbers, told.fitness.f - state.base_value, told.mask)
        state = state._replace(heights=heights, told=state.told + told.live)

        def next_round() -> Scanning:
            heights, rounds = state.heights[:-1], state.rounds + 1
            lines = state.lines.with_one_more(state.probes, heights)
            joint, lowest = lines.lowest
            highest = jnp.max(jnp.where(lines.heights < jnp.inf, lines.heights, 0), axis=1)
            gained_in = jnp.where(jnp.any(lowest < state.lines.lowest[1] - _MARGIN * highest), rounds, state.gained_in)
            eps = jnp.finfo(now.spec.dtype).eps
            slack = eps**0.5 * jnp.sum(jnp.abs(heights)) + 4 * eps * len(heights) * jnp.abs(state.base_value)
            adds_up = jnp.abs(state.heights[-1] - jnp.sum(heights)) < slack
            is_over = (rounds > _MOST_ROUNDS - _ROUNDS_PER_CHECK) | (rounds - gained_in > _PATIENCE)
            is_finished = jnp.where(rounds == 1, ~adds_up, is_over & (state.told > len(heights)))
            probes = lines.next_places(rounds % _ROUNDS_PER_EXPLORATION != 0)
            return state._replace(
                lines=lines,
                probes=probes,
                joint=joint,
                told=jnp.int32(0),
                rounds=rounds,
                gained_in=gained_in,
                is_finished=is_finished,
            )

        return when(state.told == self._length(state), next_round, state)

    def is_finished(self, state: Scanning, now: StepContext) -> Array:
        return state.is_finished

    def generations(self, state: Scanning) -> Array:
        return state.rounds

    def needs(self, job: Job) -> Needs:
        return Needs(min(len(job.reals) + 1, job.most_rows) if job.lockstep else 1)

    def usual_steps(self, job: Job, lanes: int) -> int:
        count = len(job.reals)
        steps = (_ROUNDS_PER_CHECK - 1) * -(-count // lanes) + -(-(count + 1) // lanes)
        return -(-job.budget * steps // (_ROUNDS_PER_CHECK * count + 1))

    def most_steps(self, job: Job, lanes: int) -> int:
        return min(_MOST_ROUNDS, -(-job.budget // len(job.reals))) * -(-(len(job.reals) + 1) // lanes)
