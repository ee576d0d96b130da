"""Descents from the promising samples of a survey, each of whose ends is tested before it is listed."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.stages.minima.candidate import SIDES, WAYPOINTS, Candidate, Found, Point, resolution
from jaxde.stages.minima.survey import Survey
from jaxde.stages.samples import anywhere
from jaxde.stages.spec import Job
from jaxde.stages.stage import CLOSING, Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde.stages.turns import proposed_if, told_if
from jaxde_kernels.indices import uniform_index
from jaxde_kernels.lanes import changed_if, select, when
from jaxde_kernels.masked import take

# What it is doing. The last three are the candidate's tests, and `_CHOOSING` never lasts until the next batch.
_CHOOSING, _SURVEYING, _DESCENDING, _SIDES, _RETURNING, _WAYPOINTS = range(6)
# Kinds of start: a good sample, an isolated one, and a variation on a listed minimum. A full list needs good ones.
_GOOD, _ISOLATED, _VARIED = range(3)
_TURNS, _TURNS_WHEN_FULL = (_GOOD, _VARIED, _ISOLATED, _VARIED), (_GOOD, _VARIED, _GOOD, _ISOLATED)
_CATCHING = 0.01  # in half sides
_MOST_SURVEY_LANES = 256  # each is compared with every sample


class MinimaSearchState(NamedTuple):
    found: Found
    survey: Survey
    candidate: Candidate
    descent: Any
    probes: Array
    """The candidate's sides or waypoints, and then their fitness."""
    probed: Fitness
    task: Array
    told: Array
    lowest: Point
    """The best point of the task that is under way, which has had `told` points so far."""
    starts: Array
    listed_at: Array
    """When the list last gained a minimum, or the survey ended."""


def _is_caught(point: Point, found: Found, context: StepContext) -> Array:
    """Whether a descent is so near to a listed minimum, and above it, that it will most likely end there."""
    return jnp.any((found.distances(point.x, context.box) < _CATCHING) & (found.f <= point.value))


def _next_start(survey: Survey, found: Found, number: Array, context: StepContext) -> tuple[Survey, Array]:
    """The first descent is from the best point. After that, the kinds of start take turns."""
    turns = jnp.where(found.f[-1] < jnp.inf, jnp.array(_TURNS_WHEN_FULL, jnp.int32), jnp.array(_TURNS, jnp.int32))
    kind, anywhere_x = take(turns, number % len(_TURNS)), anywhere(context, Centre.at(context.best_x)).x
    rest, sample = survey.start(by_value=kind == _GOOD, otherwise=anywhere_x)
    is_first, varies = (number == 0) & ~context.best.failed, (kind == _VARIED) & (found.f[0] < jnp.inf)
    return select(
        is_first | varies, (survey, jnp.where(is_first, context.best_x, _varied(found, context))), (rest, sample)
    )


def _varied(found: Found, context: StepContext) -> Array:
    """A listed minimum with one or two of its variables drawn afresh, as minima often have the others in common."""
    random, dim = context.random(CLOSING), context.spec.dim
    listed = jnp.maximum(jnp.sum(found.f < jnp.inf, dtype=jnp.int32), 1)
    x = take(found.x, uniform_index(random.uniform(), listed))
    is_drawn = (lax.iota(jnp.int32, dim) == uniform_index(random.uniform(), dim)) | (random.uniform(dim) < 0.5 / dim)
    return jnp.where(is_drawn, context.box.at(random.uniform(1, dim, dtype=context.spec.dtype))[0], x)


@pytree
class MinimaSearch(Stage[MinimaSearchState]):
    descent: Stage[Any]
    longest_descent: int
    """The most points that one descent may try."""
    patience: int
    """The search is finished after this many evaluations in which it has listed nothing new."""
    samples: int
    room: int = static()
    """The most samples that the arrays can hold."""

    def _for_descent(self, found: Found, context: StepContext) -> StepContext:
        """A descent gives up when it cannot catch up with the best point. Here it need only beat the last minimum."""
        last = Fitness(found.f[-1], None if context.best.violation is None else jnp.zeros_like(found.f[-1]))
        return dataclasses.replace(context, best=last, best_x=context.box.lower)

    def init(self, context: StepContext) -> MinimaSearchState:
        found = context.recorded["minima"]
        found = found._replace(x=context.space.coordinates(found.x))
        survey = Survey.planned(self.room, context)
        nothing = Point(context.best_x, context.spec.worst())
        zero = jnp.int32(0)
        candidate = Candidate.at(nothing, survey.typical_rise, context)
        probes = jnp.zeros((WAYPOINTS, context.spec.dim), context.spec.dtype), context.spec.worst(WAYPOINTS)
        task = jnp.int32(_SURVEYING)
        return MinimaSearchState(
            found, survey, candidate, self.descent.init(context), *probes, task, zero, nothing, zero, zero
        )

    def begin(self, state: MinimaSearchState, context: StepContext, start: Centre) -> MinimaSearchState:
        return state

    def _is_descending(self, state: MinimaSearchState) -> Array:
        return (state.task == _DESCENDING) | (state.task == _RETURNING)

    def _length(self, state: MinimaSearchState) -> Array:
        """The most points of the task that is under way."""
        probes = jnp.where(state.task == _SIDES, jnp.int32(SIDES), WAYPOINTS)
        return jnp.where(
            self._is_descending(state), self.longest_descent, jnp.where(state.task == _SURVEYING, self.samples, probes)
        )

    def ask(self, state: MinimaSearchState, context: StepContext) -> Proposal:
        probes = take(state.probes, context.next_of_round(state.told, WAYPOINTS))
        points = jnp.where(state.task == _SURVEYING, state.survey.next_points(context), probes)
        own = Proposal(points, context.live_of(jnp.minimum(self._length(state) - state.told, _MOST_SURVEY_LANES)))
        descend = partial(self.descent.ask, state.descent, self._for_descent(state.found, context))
        return proposed_if(self._is_descending(state), descend, own, context)

    def tell(self, state: MinimaSearchState, context: StepContext, told: EvaluatedBatch) -> MinimaSearchState:
        view, is_live = self._for_descent(state.found, context), told.live > 0
        is_descending, lane = self._is_descending(state), told.best_lane
        descend = partial(self.descent.tell, context=view, told=told_if(is_descending, told, told.notes))
        x, fitness = jax.tree.map(lambda rows: rows[:_MOST_SURVEY_LANES], (told.points, told.fitness))
        lowest = Point(take(told.points, lane), told.fitness.at(lane))
        state = state._replace(
            survey=changed_if(
                is_live & (state.task == _SURVEYING),
                lambda it: it.with_values(x, fitness, told.live, context),
                state.survey,
            ),
            descent=changed_if(is_live & is_descending, descend, state.descent),
            probed=told.collected(state.probed, state.told, told.fitness, ~is_descending & (state.task != _SURVEYING)),
            told=state.told + told.live,
            lowest=select(
                is_live & ((state.told == 0) | lowest.fitness.beats(state.lowest.fitness)), lowest, state.lowest
            ),
        )
        is_caught = _is_caught(state.lowest, state.found, context)
        has_ended = is_descending & (self.descent.is_finished(state.descent, view) | is_caught)
        is_over = is_live & (has_ended | (state.told >= self._length(state)))
        return changed_if(is_over, partial(self._moved_on, context), state)

    def _moved_on(self, context: StepContext, state: MinimaSearchState) -> MinimaSearchState:
        """Conclude the task, and begin the next."""
        survey = when(state.task == _SURVEYING, state.survey.concluded, state.survey)
        candidate, task = self._judged(state._replace(survey=survey), context)
        found, task = self._listed(state, candidate, task, context)

        is_new = jnp.any(
            found.f < state.found.f - candidate.noise - (0 if context.tolerance is None else context.tolerance)
        )
        chooses, survey = task == _CHOOSING, survey.beside(*candidate.point, context)
        rest, start = _next_start(survey, found, state.starts, context)
        start = jnp.where(chooses, start, state.lowest.x)
        probes = jnp.where(
            task == _SIDES,
            jnp.tile(candidate.sides(context), (WAYPOINTS // SIDES, 1)),
            candidate.waypoints(found, context),
        )
        return state._replace(
            found=found,
            survey=select(chooses, rest, survey),
            candidate=candidate,
            descent=self.descent.begin(state.descent, self._for_descent(found, context), Centre.at(start)),
            probes=probes,
            task=jnp.where(chooses, _DESCENDING, task),
            told=jnp.int32(0),
            starts=state.starts + chooses,
            listed_at=jnp.where(is_new | (state.task == _SURVEYING), context.spent, state.listed_at),
        )

    def _judged(self, state: MinimaSearchState, context: StepContext) -> tuple[Candidate, Array]:
        """The candidate after the task, and its next test."""
        beside, is_level = state.candidate.after_sides(state.lowest)
        returned, is_confirmed = state.candidate.after_descent(state.lowest)
        outcomes = {
            _DESCENDING: (Candidate.at(state.lowest, state.survey.typical_rise, context), jnp.int32(_SIDES)),
            _SIDES: (beside, jnp.where(is_level, jnp.int32(_SIDES), _RETURNING)),
            _RETURNING: (returned, jnp.where(is_confirmed, jnp.int32(_WAYPOINTS), _SIDES)),
        }
        outcome = state.candidate, jnp.int32(_CHOOSING)
        for task, own in outcomes.items():
            outcome = select(state.task == task, own, outcome)
        return outcome

    def _listed(
        self, state: MinimaSearchState, candidate: Candidate, task: Array, context: StepContext
    ) -> tuple[Found, Array]:
        """List the candidate if its tests are over, and drop it if more of them would be of no use."""
        found, (x, _), value = state.found, candidate.point, candidate.point.value
        distances = found.distances(x, context.box)
        is_twin, is_alone = jnp.min(distances) < resolution(context), (task == _WAYPOINTS) & (found.f[0] == jnp.inf)
        place = jnp.where(is_alone, 0, candidate.place_among(found, state.probed, context))
        place = jnp.where(is_twin, lax.argmin(distances, 0, jnp.int32), place)
        is_settled = is_twin | is_alone | (state.task == _WAYPOINTS)
        is_over = (
            is_settled | candidate.is_given_up | (value >= found.f[-1]) | _is_caught(candidate.point, found, context)
        )
        return select(is_settled, found.with_minimum(x, value, place), found), jnp.where(is_over, _CHOOSING, task)

    def is_finished(self, state: MinimaSearchState, context: StepContext) -> Array:
        return (state.task != _SURVEYING) & (context.spent - state.listed_at >= self.patience)

    def generations(self, state: MinimaSearchState) -> Array:
        return self.descent.generations(state.descent)

    def findings(self, state: MinimaSearchState, context: StepContext) -> dict[str, Any]:
        return {"minima": state.found}

    def describe(self, job: Job) -> list[str]:
        return [f"a search for other minima, by descents from the most promising of {self.samples:,} samples"]

    def needs(self, job: Job) -> Needs:
        needs = self.descent.needs(job)
        return needs._replace(kinds=needs.kinds + 1)

    def usual_steps(self, job: Job, lanes: int) -> int:
        return -(-self.samples // lanes) + self.descent.usual_steps(
            job.within(max(job.budget - self.samples, 1)), lanes
        )
