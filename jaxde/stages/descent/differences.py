"""A descent on values alone: one round of probes for the slopes, and one of step lengths."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree, static
from jaxde.stages.descent import roughness
from jaxde.stages.descent.line_search import LENGTHS, LineSearch, Place, Walk, lengths_for
from jaxde.stages.descent.probes import changes_at_probes, probe_places, probe_points, slopes
from jaxde.stages.giving_up import Pace
from jaxde.stages.spec import Job
from jaxde.stages.stage import ASKING, Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.lanes import select, when
from jaxde_kernels.linear import length_of

_MOST_MISSES = 3
_CLOSE = 0.2


class DescentState(NamedTuple):
    walk: Walk
    sides: Array
    """How many probes each variable gets: one, or two once that has stopped helping."""
    is_probing: Array
    probed: Array
    told: Array
    is_finished: Array
    steps: Array
    origin: Array
    pace: Pace
    reach: Array | None
    """The length of this descent's first step, in a search that may know the scale of `x0`."""
    roughness: Array
    """The values' relative error. It is 0 until the first descent has measured it, in a round before its probes."""
    error: Array
    """The error that the probes allow for. It is lowered for as long as that helps."""
    has_moved: Array
    """Whether the descent has moved since `error` was last lowered."""


@pytree
class Descent(Stage[DescentState]):
    title = "a descent by finite differences"

    lengths: int = static()
    """The most that it tries at once."""
    reach: float = static()
    """The length of the first step, in half sides."""
    hopeless: float = static(default=math.inf)
    """The descent gives up if it trails the best point by this many times what it has gained lately."""
    creeping: float = 0.0
    """The descent `creeps` once its latest steps add up to less than this, in half sides."""
    creeps_after: int = 0
    boldness: float = 1.0
    """How many times too long its first steps are in untried directions, as in `BFGS`."""

    def _line_search(self, state: DescentState, context: StepContext) -> LineSearch:
        return LineSearch(context, self.reach if state.reach is None else state.reach, self.boldness)

    def init(self, context: StepContext) -> DescentState:
        return self._at(Centre.at(context.best_x), context)

    def _at(self, start: Centre, context: StepContext) -> DescentState:
        spec, zero, no = context.spec, jnp.int32(0), jnp.array(False)
        probed = jnp.zeros((max(2 * len(spec.reals), roughness.POINTS), spec.parts), spec.value_type)
        walk = LineSearch(context, self.reach).at(start.x)
        reach = jnp.asarray(start.spread_or(self.reach), spec.dtype) if spec.given else None
        pace, error = Pace.at_start(context), jnp.zeros((), spec.dtype)
        return DescentState(walk, jnp.int32(1), no, probed, zero, no, zero, start.x, pace, reach, error, error, no)

    def begin(self, state: DescentState, context: StepContext, start: Centre) -> DescentState:
        """Start a descent. One that was cut short at this very point goes on with all that it has learnt."""
        here = state.walk.here
        goes_on = ~state.is_finished & ~here.fitness.failed & jnp.all(here.x == start.x)
        fresh = self._at(start, context)._replace(probed=state.probed, steps=state.steps)
        return select(goes_on, state, fresh._replace(roughness=state.roughness, error=state.roughness))

    def _places(self, state: DescentState, context: StepContext) -> Array:
        scale = 1 if state.reach is None else state.reach / self.reach
        return probe_places(state.walk.here.x, state.sides == 1, state.error, context, scale)

    def _round(self, state: DescentState, context: StepContext) -> tuple[Array, Array]:
        """Whether the round that is due measures the roughness, and its length."""
        is_gauge = (state.roughness == 0) & ~state.walk.here.fitness.failed
        return is_gauge, jnp.where(is_gauge, roughness.POINTS, state.sides * len(context.spec.reals))

    def ask(self, state: DescentState, context: StepContext) -> Proposal:
        x, (is_gauge, length) = state.walk.here.x, self._round(state, context)
        nudged = probe_points(
            x, self._places(state, context), context.next_of_round(state.told, 2 * len(context.spec.reals)), context
        )
        nudged = jnp.where(is_gauge, roughness.gauge_points(x, state.told + context.lane_numbers, context), nudged)
        # Where nothing is to be learnt nearby, the probes may as well look everywhere.
        anywhere = context.box.at(context.random(ASKING).uniform(*nudged.shape).astype(nudged.dtype))
        nudged = jnp.where(state.walk.here.fitness.failed, anywhere, nudged)
        points = jnp.where(
            state.is_probing,
            nudged,
            self._line_search(state, context).along(state.walk, lengths_for(context.lanes, context)),
        )
        tries = jnp.where(state.walk.here.fitness.failed, 1, min(self.lengths, len(LENGTHS)))
        wanted = jnp.where(state.is_probing, length - state.told, tries)
        return Proposal(points, context.live_of(wanted))

    def tell(self, state: DescentState, context: StepContext, told: EvaluatedBatch) -> DescentState:
        parts, tolerances = (each.astype(context.spec.value_type) for each in (told.values.parts, told.values.eq_tol))
        places = Place(told.points, parts, tolerances, told.fitness)
        walk, moves = self._line_search(state, context).tried(
            state.walk, places, lengths_for(context.lanes, context), told.mask
        )
        tried = state._replace(
            walk=walk, is_probing=moves | walk.here.fitness.failed, has_moved=state.has_moved | moves
        )
        tried = self._checked(tried, context)
        if self.hopeless < math.inf and not context.spec.constraints:
            pace = state.pace.after(state.walk.here.fitness, walk.here.fitness, walk.move, moves)
            is_finished = tried.is_finished | pace.is_hopeless(walk.here.fitness, self.hopeless, context)
            tried = tried._replace(pace=pace, is_finished=is_finished)
        probed = told.collected(
            state.probed, state.told, changes_at_probes(parts, state.walk.here.parts), state.is_probing
        )
        probing = state._replace(told=state.told + told.live)
        state = select(state.is_probing | (told.live == 0), probing, tried)._replace(probed=probed)

        def concluded() -> DescentState:
            here, changes = state.walk.here, state.probed[: 2 * len(context.spec.reals)]
            jacobian = slopes(here.x, self._places(state, context), changes, state.sides == 1, context)
            walk = self._line_search(state, context).aimed(state.walk, jacobian)
            done = state._replace(walk=walk, is_probing=jnp.array(False), told=jnp.int32(0), steps=state.steps + 1)
            error = roughness.measured(state.probed, here.parts, context)
            return select(
                is_gauge, state._replace(told=done.told, roughness=error, error=error), self._checked(done, context)
            )

        is_gauge, length = self._round(state, context)
        return when(state.told == length, concluded, state)

    def _checked(self, state: DescentState, context: StepContext) -> DescentState:
        """When it gets no further, it takes two-sided slopes, and then shorter ones for as long as they help."""
        walk = state.walk
        is_stuck = (walk.misses >= _MOST_MISSES + (self.lengths == 1)) | (
            ~state.is_probing & self._line_search(state, context).is_flat(walk)
        )
        eps = jnp.finfo(context.spec.dtype).eps
        gives_up = (state.sides == 2) & ((state.error <= eps) | ~state.has_moved) | walk.here.fitness.failed
        error = jnp.where(state.sides == 2, roughness.lowered(state.error), state.error)
        sharper = state._replace(
            walk=walk._replace(misses=jnp.int32(0)),
            sides=jnp.int32(2),
            is_probing=jnp.array(True),
            error=error,
            has_moved=state.sides == 1,
        )
        return select(is_stuck & ~gives_up, sharper, state._replace(is_finished=is_stuck))

    def is_finished(self, state: DescentState, context: StepContext) -> Array:
        return state.is_finished

    def creeps(self, state: DescentState, context: StepContext) -> Array:
        return (state.pace.travel < self.creeping) & (context.spent > self.creeps_after)

    def has_come_back(self, state: DescentState, context: StepContext) -> Array:
        """Whether the descent ended far nearer to the earlier best point than it began."""
        before, after = length_of(
            context.box.centred(jnp.stack([state.origin, state.walk.here.x]))
            - context.box.centred(state.pace.rival[None])
        )
        return after < _CLOSE * before

    def generations(self, state: DescentState) -> Array:
        return state.steps

    def centre(self, state: DescentState, context: StepContext) -> Centre:
        return Centre.at(state.walk.here.x)

    def needs(self, job: Job) -> Needs:
        return Needs(self.lengths, min(len(job.reals), job.most_rows))

    def usual_steps(self, job: Job, lanes: int) -> int:
        probes = len(job.reals)
        return -(-job.budget * (-(-probes // lanes) + 1) // (probes + min(self.lengths, lanes)))

    def most_steps(self, job: Job, lanes: int) -> int:
        # No more batches than these come between two rounds of probes.
        probes, others = len(job.reals), _MOST_MISSES + 2
        return (
            -(-job.budget * (-(-probes // lanes) + others) // (probes + others))
            + others
            + -(-roughness.POINTS // lanes)
        )
