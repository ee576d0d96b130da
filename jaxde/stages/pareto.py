"""Differential evolution toward a Pareto front."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.pytree import pytree
from jaxde.operators import epsilon
from jaxde.operators.dominance import Rated, in_pieces, scaled, thinned
from jaxde.stages.spec import Job
from jaxde.stages.stage import ASKING, Centre, EvaluatedBatch, Needs, Proposal, Recipe, Stage, StepContext
from jaxde.stages.wrappers import Balanced
from jaxde_kernels.indices import distinct_indices, uniform_index
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import compact, take
from jaxde_kernels.sorting import masked_argsort

_FEWEST, _MOST, _LAST_SHARE = 16, 64, 0.4  # members
_FIRST_LEADERS, _LAST_LEADERS = 0.6, 0.09  # the share of the members that a trial may follow
_WHOLE, _COPYING, _PULLED, _FROM_LEADER = 0.27, 0.38, 0.35, 0.25  # shares of the trials
_LOW_RATE, _COPYING_RATE, _LEAST_SCALE = 0.15, 0.4, 0.1
_JUMPS, _JUMP_LENGTH = 0.7, 0.25  # for each trial, and in half sides
_ROUNDS = 3


@pytree
class ParetoEvolution(Stage[Rated]):
    """Its state is a shrinking population, best first. That only has to reach the front: the archive keeps it.

    A trial steps along differences in all variables or in a few, or else copies some variables from a leader.
    """

    title = "differential evolution toward a Pareto front"

    first_size: int

    def init(self, now: StepContext) -> Rated:
        return Rated.vacant(_MOST, now.best_x, max(now.spec.form.objectives, 1), now.best.f)

    def begin(self, state: Rated, now: StepContext, start: Centre) -> Rated:
        """A run that goes on for longer begins with a sample of its feasible front."""
        archive, numbers = now.recorded["archive"], jnp.arange(_MOST, dtype=jnp.int32)
        is_feasible = archive.violation == 0
        count = jnp.sum(is_feasible, dtype=jnp.int32)
        listed = compact(jnp.arange(len(archive.x), dtype=jnp.int32), is_feasible, len(archive.x))
        x, f, violation = archive.at(take(listed, numbers * jnp.maximum(count, _MOST) // _MOST))
        return Rated(now.space.coordinates(x), f, jnp.where(numbers < count, violation, jnp.inf))

    def ask(self, state: Rated, now: StepContext) -> Proposal:
        random, shape, kind = now.random(ASKING), (now.lanes, now.spec.dim), now.spec.dtype
        count, u = jnp.sum(state.is_filled, dtype=jnp.int32), random.uniform(8, now.lanes)
        leaders = count * (_FIRST_LEADERS + (_LAST_LEADERS - _FIRST_LEADERS) * _progress(now))
        ranks = (
            *distinct_indices(u[:3], jnp.maximum(count, 3)),
            uniform_index(u[3], jnp.maximum(leaders, 2).astype(jnp.int32)),
        )
        parent, plus, minus, leader = (take(state.x, each) for each in ranks)
        move, base, scale = (
            u[4][:, None],
            u[5][:, None],
            (_LEAST_SCALE + (1 - _LEAST_SCALE) * u[6])[:, None].astype(kind),
        )
        pull = jnp.where(base < _PULLED, scale, base > 1 - _FROM_LEADER)
        mutant = parent + pull * (leader - parent) + scale * (plus - minus)
        copies, is_label = move > 1 - _COPYING, now.spec.is_label[None]
        mutant = jnp.where(copies, leader, jnp.where(is_label, plus, mutant))
        rate = jnp.where(move < _WHOLE, 1, jnp.where(copies, _COPYING_RATE, _LOW_RATE))
        is_forced = uniform_index(u[7], now.spec.dim)[:, None] == jnp.arange(now.spec.dim, dtype=jnp.int32)[None]
        trial = jnp.where((random.uniform(*shape) < rate) | is_forced, mutant, parent)
        is_repeat = jnp.all(trial == parent, axis=1) | jnp.all(trial == leader, axis=1)
        jumps = (random.uniform(*shape) < _JUMPS / max(now.spec.dim, 2)) | is_forced & is_repeat[:, None]
        anywhere = now.box.at(random.uniform(*shape, dtype=kind))
        jumped = jnp.where(is_label, anywhere, trial + _JUMP_LENGTH * now.box.half_width * random.cauchy(*shape))
        place = (now.spent + now.lane_numbers)[:, None]
        points = jnp.where((place < self.first_size) | (count < 3), anywhere, jnp.where(jumps, jumped, trial))
        if given := now.spec.given:
            points = jnp.where(place < given, take(now.x0, now.next_of_round(now.spent, given)), points)
        return Proposal(points, now.live_of(jnp.int32(now.lanes)))

    def tell(self, state: Rated, now: StepContext, told: EvaluatedBatch) -> Rated:
        size = (self.first_size * (1 - (1 - _LAST_SHARE) * _progress(now))).astype(jnp.int32)
        batch = Rated.of(told.points, told.values.objectives, told.fitness, told.live)
        return select(told.live > 0, in_pieces(functools.partial(_survivors, now, size), state, batch), state)

    def needs(self, job: Job) -> Needs:
        return Needs(lanes=job.batch or int(np.clip(job.capacity // 100, 4, 32)))


def _progress(now: StepContext) -> Array:
    return now.spent.astype(jnp.float32) / jnp.maximum(now.end, 1).astype(jnp.float32)


def _survivors(now: StepContext, size: Array, members: Rated, trials: Rated) -> Rated:
    """The best by how many dominate them, and then by how nearly one does. A trial wins a tie."""
    both = judged = trials.beside(members)
    if now.spec.constraints:
        level = epsilon.above_the_least(both.violation, jnp.int32(len(both.x)), _progress(now))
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
        stage = ParetoEvolution(int(np.clip(np.sqrt(job.budget) / 2, _FEWEST, _MOST)))
        return Balanced(stage, stage.first_size) if job.constraints else stage
