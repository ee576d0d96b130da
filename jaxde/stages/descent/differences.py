"""A descent on values alone: one round of probes for the slopes, and one of step lengths."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree, static
from jaxde.stages.descent.probes import changes_at_probes, probe_places, probe_points, slopes
from jaxde.stages.descent.walker import LENGTHS, Place, Walk, Walker, lengths_for
from jaxde.stages.giving_up import Pace
from jaxde.stages.spec import Job
from jaxde.stages.stage import ASKING, Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.lanes import select, when
from jaxde_kernels.linear import length_of

_MOST_MISSES = 3
_CLOSE = 0.2


class Descending(NamedTuple):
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


@pytree
class Descent(Stage[Descending]):
    title = "a descent by finite differences"

    lengths: int = static()
    """The most that it tries at once."""
    reach: float = static()
    """The length of the first step, in half sides."""
    hopeless: float = static(default=math.inf)
    """It gives up if it trails the best point by this many times what it has gained lately."""
    creeping: float = 0.0
    """The descent `creeps` once its latest steps add up to less than this, in half sides."""
    creeps_after: int = 0
    boldness: float = 1.0
    """How many times too long its first steps are in untried directions, as in `BFGS`."""

    def _walker(self, state: Descending, now: StepContext) -> Walker:
        return Walker(now, self.reach if state.reach is None else state.reach, self.boldness)

    def init(self, now: StepContext) -> Descending:
        return self._at(Centre.at(now.best_x), now)

    def _at(self, start: Centre, now: StepContext) -> Descending:
        spec, zero, no = now.spec, jnp.int32(0), jnp.array(False)
        probed = jnp.zeros((2 * len(spec.reals), spec.parts), spec.value_type)
        walk = Walker(now, self.reach).at(start.x)
        reach = jnp.asarray(start.spread_or(self.reach), spec.dtype) if spec.given else None
        return Descending(walk, jnp.int32(1), no, probed, zero, no, zero, start.x, Pace.at_start(now), reach)

    def begin(self, state: Descending, now: StepContext, start: Centre) -> Descending:
        """One that was cut short at this very point goes on with all that it has learnt."""
        here = state.walk.here
        goes_on = ~state.is_finished & ~here.fitness.failed & jnp.all(here.x == start.x)
        return select(goes_on, state, self._at(start, now)._replace(probed=state.probed, steps=state.steps))

    def _places(self, state: Descending, now: StepContext) -> Array:
        scale = 1 if state.reach is None else state.reach / self.reach
        return probe_places(state.walk.here.x, state.sides == 1, now, scale)

    def ask(self, state: Descending, now: StepContext) -> Proposal:
        reals = now.spec.reals
        probes = now.next_of_round(state.told, 2 * len(reals))
        nudged = probe_points(state.walk.here.x, self._places(state, now), probes, now)
        # Where nothing is to be learnt nearby, the probes may as well look everywhere.
        anywhere = now.box.at(now.random(ASKING).uniform(*nudged.shape).astype(nudged.dtype))
        nudged = jnp.where(state.walk.here.fitness.failed, anywhere, nudged)
        points = jnp.where(
            state.is_probing, nudged, self._walker(state, now).along(state.walk, lengths_for(now.lanes, now))
        )
        tries = jnp.where(state.walk.here.fitness.failed, 1, min(self.lengths, len(LENGTHS)))
        wanted = jnp.where(state.is_probing, state.sides * len(reals) - state.told, tries)
        return Proposal(points, now.live_of(wanted))

    def tell(self, state: Descending, now: StepContext, told: EvaluatedBatch) -> Descending:
        parts, tolerances = (each.astype(now.spec.value_type) for each in (told.values.parts, told.values.eq_tol))
        places = Place(told.points, parts, tolerances, told.fitness)
        walk, moves = self._walker(state, now).tried(state.walk, places, lengths_for(now.lanes, now), told.mask)
        tried = self._checked(state._replace(walk=walk, is_probing=moves | walk.here.fitness.failed), now)
        if self.hopeless < math.inf and not now.spec.constraints:
            pace = state.pace.after(state.walk.here.fitness, walk.here.fitness, walk.move, moves)
            is_finished = tried.is_finished | pace.is_hopeless(walk.here.fitness, self.hopeless, now)
            tried = tried._replace(pace=pace, is_finished=is_finished)
        probed = told.collected(
            state.probed, state.told, changes_at_probes(parts, state.walk.here.parts), state.is_probing
        )
        probing = state._replace(told=state.told + told.live)
        state = select(state.is_probing | (told.live == 0), probing, tried)._replace(probed=probed)

        def aimed() -> Descending:
            jacobian = slopes(state.walk.here.x, self._places(state, now), state.probed, state.sides == 1, now)
            walk = self._walker(state, now).aimed(state.walk, jacobian)
            done = state._replace(walk=walk, is_probing=jnp.array(False), told=jnp.int32(0), steps=state.steps + 1)
            return self._checked(done, now)

        return when(state.told == state.sides * len(now.spec.reals), aimed, state)

    def _checked(self, state: Descending, now: StepContext) -> Descending:
        """When it gets no further, it takes better slopes once, and is finished the next time."""
        walk = state.walk
        is_stuck = (walk.misses >= _MOST_MISSES + (self.lengths == 1)) | (
            ~state.is_probing & self._walker(state, now).is_flat(walk)
        )
        gives_up = (state.sides == 2) | walk.here.fitness.failed
        sharper = state._replace(
            walk=walk._replace(misses=jnp.int32(0)), sides=jnp.int32(2), is_probing=jnp.array(True)
        )
        return select(is_stuck & ~gives_up, sharper, state._replace(is_finished=is_stuck))

    def is_finished(self, state: Descending, now: StepContext) -> Array:
        return state.is_finished

    def creeps(self, state: Descending, now: StepContext) -> Array:
        return (state.pace.travel < self.creeping) & (now.spent > self.creeps_after)

    def has_come_back(self, state: Descending, now: StepContext) -> Array:
        """Whether it ended far nearer to the best point that was known than it began."""
        before, after = length_of(
            now.box.centred(jnp.stack([state.origin, state.walk.here.x])) - now.box.centred(state.pace.rival[None])
        )
        return after < _CLOSE * before

    def generations(self, state: Descending) -> Array:
        return state.steps

    def centre(self, state: Descending, now: StepContext) -> Centre:
        return Centre.at(state.walk.here.x)

    def needs(self, job: Job) -> Needs:
        return Needs(1, min(len(job.reals), job.most_rows))

    def usual_steps(self, job: Job, lanes: int) -> int:
        probes = len(job.reals)
        return -(-job.budget * (-(-probes // lanes) + 1) // (probes + min(self.lengths, lanes)))

    def most_steps(self, job: Job, lanes: int) -> int:
        # No more batches than these come between two rounds of probes.
        probes, others = len(job.reals), _MOST_MISSES + 2
        return -(-job.budget * (-(-probes // lanes) + others) // (probes + others)) + others
