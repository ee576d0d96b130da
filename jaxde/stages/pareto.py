"""Differential evolution toward a Pareto front."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.pytree import pytree
from jaxde.operators import epsilon
from jaxde.operators.dominance import Solutions, in_pieces, scaled, thinned
from jaxde.stages.spec import Job
from jaxde.stages.stage import ASKING, Centre, EvaluatedBatch, Needs, Proposal, Recipe, Stage, StepContext
from jaxde.stages.wrappers import Balanced
from jaxde_kernels.bits import Stream
from jaxde_kernels.indices import distinct_indices, uniform_index
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import compact, take
from jaxde_kernels.sorting import masked_argsort

_FEWEST, _MOST, _LAST_SHARE = 16, 64, 0.4  # members
_FIRST_LEADERS, _LAST_LEADERS = 0.35, 0.09  # the share of the members that a trial may follow
_WHOLE, _COPYING, _PULLED, _FROM_LEADER = 0.27, 0.38, 0.2, 0.5  # shares of the trials
_LOW_RATE, _COPYING_RATE, _LEAST_SCALE = 0.05, 0.4, 0.1
_JUMPS, _JUMP_LENGTH = 0.7, 0.17  # for each trial, and in half sides
_LAST_POLISHING, _SHORT_SCALE, _SHORTEST = 0.4, 0.3, 0.03  # a share of the trials, and the range of their scales
_GENERATIONS, _MOST_TRIALS = 200, 32  # a smaller budget has fewer trials in a generation, to get this many
_ROUNDS = 3


@pytree
class ParetoEvolution(Stage[Solutions]):
    """Evolves a shrinking population, best first. It only has to reach the front, which the archive keeps."""

    title = "differential evolution toward a Pareto front"

    first_size: int
    trials: int
    """How many it makes before it selects."""

    def init(self, context: StepContext) -> Solutions:
        return Solutions.vacant(_MOST, context.best_x, max(context.spec.form.objectives, 1), context.best.f)

    def begin(self, state: Solutions, context: StepContext, start: Centre) -> Solutions:
        """A run that goes on for longer begins with a sample of its feasible front."""
        sample, count = _from_archive(context, (jnp.arange(_MOST, dtype=jnp.float32) + 0.5) / _MOST, fewest=_MOST)
        return sample.only(jnp.arange(_MOST, dtype=jnp.int32) < count)

    def ask(self, state: Solutions, context: StepContext) -> Proposal:
        random, place = context.random(ASKING), (context.spent + context.lane_numbers)[:, None]
        anywhere = context.box.at(random.uniform(context.lanes, context.spec.dim, dtype=context.spec.dtype))
        is_first = (place < self.first_size) | ~state.is_filled[2]
        points = jnp.where(is_first, anywhere, _trials(context, random, state, anywhere))
        return Proposal(context.after_x0(points), context.live_of(jnp.asarray(self.trials)))

    def tell(self, state: Solutions, context: StepContext, told: EvaluatedBatch) -> Solutions:
        size = (self.first_size * (1 - (1 - _LAST_SHARE) * _progress(context))).astype(jnp.int32)
        batch = Solutions.of(told.points, told.values.objectives, told.fitness, told.live)
        return select(told.live > 0, in_pieces(functools.partial(_survivors, context, size), state, batch), state)

    def needs(self, job: Job) -> Needs:
        return Needs(lanes=self.trials)

    def rounds(self, job: Job) -> tuple[int, ...]:
        return (self.trials,)


def _progress(context: StepContext) -> Array:
    return context.spent.astype(jnp.float32) / jnp.maximum(context.end, 1).astype(jnp.float32)


def _from_archive(context: StepContext, shares: Array, fewest: int = 1) -> tuple[Solutions, Array]:
    """The points that lie these shares of the way through the feasible front so far, and how many that has."""
    archive = context.recorded["archive"]
    rows, count = len(archive.x), jnp.sum(archive.violation == 0, dtype=jnp.int32)
    listed = compact(jnp.arange(rows, dtype=jnp.int32), archive.violation == 0, rows)
    found = archive.at(take(listed, uniform_index(shares, jnp.maximum(count, fewest))))
    return found._replace(x=context.space.coordinates(found.x)), count


def _trials(context: StepContext, random: Stream, members: Solutions, anywhere: Array) -> Array:
    """Make trials, which step along differences in all or a few variables, or copy some from a leader, and may jump.

    Toward the end, more and more take a short step from a point of the archive instead.
    """
    count = jnp.sum(members.is_filled, dtype=jnp.int32)
    progress = _progress(context)
    u = random.uniform(10, context.lanes)
    leaders = jnp.maximum(count * (_FIRST_LEADERS + (_LAST_LEADERS - _FIRST_LEADERS) * progress), 2).astype(jnp.int32)
    ranks = *distinct_indices(u[:3], jnp.maximum(count, 3)), uniform_index(u[3], leaders)
    parent, plus, minus, leader = (take(members.x, each) for each in ranks)
    (archived, on_front) = _from_archive(context, u[4])
    (move, base, length, late) = u[5:9, :, None].astype(context.spec.dtype)

    polishes = (late < _LAST_POLISHING * progress**2) & (on_front > 0)
    copies, is_label = (move > 1 - _COPYING) & ~polishes, context.spec.is_label[None]
    parent = jnp.where(polishes, archived.x, parent)
    scale = jnp.where(polishes, _SHORT_SCALE * _SHORTEST**length, _LEAST_SCALE + (1 - _LEAST_SCALE) * length)
    pull = jnp.where(polishes, 0, jnp.where(base < _PULLED, scale, base > 1 - _FROM_LEADER))
    mutant = parent + pull * (leader - parent) + scale * (plus - minus)
    mutant = jnp.where(copies, leader, jnp.where(is_label, plus, mutant))

    rate = jnp.where(move < _WHOLE, 1, jnp.where(copies, _COPYING_RATE, _LOW_RATE))
    is_forced = uniform_index(u[9], context.spec.dim)[:, None] == jnp.arange(context.spec.dim, dtype=jnp.int32)[None]
    trial = jnp.where((random.uniform(*parent.shape) < rate) | is_forced, mutant, parent)

    is_repeat = jnp.all(trial == parent, axis=1) | jnp.all(trial == leader, axis=1)
    jumps = (random.uniform(*trial.shape) < _JUMPS / max(context.spec.dim, 2)) & ~polishes | is_forced & is_repeat[
        :, None
    ]
    jumped = jnp.where(is_label, anywhere, trial + _JUMP_LENGTH * context.box.half_width * random.cauchy(*trial.shape))
    return jnp.where(jumps, jumped, trial)


def _survivors(context: StepContext, size: Array, members: Solutions, trials: Solutions) -> Solutions:
    """The best by how many dominate them, and then by how nearly one does. A trial wins a tie."""
    both = judged = trials.beside(members)
    if context.spec.constraints:
        level = epsilon.above_the_least(both.violation, jnp.int32(len(both.x)), _progress(context))
        judged = both._replace(violation=jnp.where(both.violation <= level, 0, both.violation))
    beaten = judged.times_beaten()
    is_front = (beaten == 0) & both.is_filled
    is_kept, gaps = thinned(scaled(both.f, is_front), is_front, size, _ROUNDS)
    merit = jnp.where(is_front, -jnp.minimum(gaps, 1), beaten.astype(jnp.float32))
    kept = both.at(masked_argsort(merit, jnp.where(is_front, is_kept, both.is_filled), jnp.float32(-1))[:_MOST])
    return kept.only(jnp.arange(_MOST, dtype=jnp.int32) < jnp.minimum(size, jnp.sum(both.is_filled, dtype=jnp.int32)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pareto(Recipe):
    def recipe(self, job: Job) -> Stage[Any]:
        trials = job.batch or int(np.clip(job.budget // _GENERATIONS, 4, _MOST_TRIALS))
        stage = ParetoEvolution(int(np.clip(np.sqrt(job.budget) / 2, _FEWEST, _MOST)), trials)
        return Balanced(stage, stage.first_size) if job.constraints else stage
