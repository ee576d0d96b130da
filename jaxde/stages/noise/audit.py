"""An audit: a race among a few points, and then samples of the winner that had no part in choosing it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.stages.noise.margins import Margins
from jaxde.stages.noise.readings import Readings
from jaxde.stages.noise.statistics import Estimate, clearly_beats
from jaxde.stages.spec import ProblemSpec
from jaxde.stages.stage import EvaluatedBatch, Proposal, StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

ENTRANTS = 3
_CENTRE, _INCUMBENT, _LUCKIEST = range(ENTRANTS)


class RaceResult(NamedTuple):
    winner: Array
    is_progress: Array
    """Whether the winner clearly beat that of the last audit."""
    at_worst: Fitness


class ConstraintReadings(NamedTuple):
    """What an audit has read of them."""

    raced: Readings
    """The readings of each entrant in the race."""
    winner: Readings

    @staticmethod
    def none(spec: ProblemSpec) -> "ConstraintReadings":
        return ConstraintReadings(jax.vmap(lambda: Readings.none(spec), axis_size=ENTRANTS)(), Readings.none(spec))

    @property
    def centre(self) -> Readings:
        return jax.tree.map(lambda each: each[_CENTRE], self.raced)


class Audit(NamedTuple):
    entrants: Array
    """The search's centre, the last audit's winner, and the point with the best sample."""
    heats: Array
    """How often each of them is evaluated."""
    length: Array
    """The evaluations of the whole audit."""
    told: Array
    raced: Fitness
    outcome: RaceResult
    estimate: Estimate
    constraints: ConstraintReadings | None

    @staticmethod
    def of(context: StepContext, entrants: Array, heats: Array, length: Array, most_heats: int) -> "Audit":
        spec = context.spec
        unraced = RaceResult(jnp.int32(_LUCKIEST), jnp.array(True), spec.worst())
        nothing = Estimate.of(spec.worst(1), jnp.zeros(1, bool))
        raced = spec.worst(ENTRANTS * most_heats)
        constraints = ConstraintReadings.none(spec) if spec.constraints else None
        return Audit(entrants, heats, length, jnp.int32(0), raced, unraced, nothing, constraints)

    @property
    def is_on(self) -> Array:
        return self.told < self.length

    @property
    def is_racing(self) -> Array:
        return self.told < ENTRANTS * self.heats

    @property
    def winner(self) -> Array:
        return take(self.entrants, self.outcome.winner)

    def ask(self, context: StepContext) -> Proposal:
        turns = self.told + context.lane_numbers
        places = jnp.where(self.is_racing, turns % ENTRANTS, self.outcome.winner)
        left = jnp.where(self.is_racing, ENTRANTS * self.heats, self.length) - self.told
        # Negative, so that the search has met none of them.
        episodes = -1 - (context.spent + context.lane_numbers - jnp.where(self.is_racing, places, 0))
        return Proposal(take(self.entrants, places), context.live_of(left), episodes=episodes)

    def tell(self, context: StepContext, told: EvaluatedBatch) -> "Audit":
        estimate = self.estimate.joined(Estimate.of(told.fitness, told.mask & ~self.is_racing))
        raced = told.collected(self.raced, self.told, told.fitness, self.is_racing)
        constraints = self.constraints and self._read(self.constraints, context, told)
        return self._replace(told=self.told + told.live, raced=raced, estimate=estimate, constraints=constraints)

    def _read(self, constraints: ConstraintReadings, context: StepContext, told: EvaluatedBatch) -> ConstraintReadings:
        sound, places = told.mask & ~told.fitness.failed, (self.told + context.lane_numbers) % ENTRANTS
        owned = (sound & self.is_racing)[None] & (places[None] == jnp.arange(ENTRANTS, dtype=jnp.int32)[:, None])
        raced = jax.vmap(Readings.added, (0, None, 0))(constraints.raced, told.values, owned)
        return ConstraintReadings(raced, constraints.winner.added(told.values, sound & ~self.is_racing))

    def _table(self) -> tuple[Fitness, Array]:
        """A row of samples for each entrant, and which columns count."""
        table = self.raced.map(lambda column: column.reshape(-1, ENTRANTS).T)
        return table, jnp.arange(table.f.shape[1], dtype=jnp.int32) < self.heats

    @property
    def incumbents_deviation(self) -> Array:
        """The deviation of the incumbent's samples in the race."""
        table, mask = self._table()
        return Estimate.of(table.at(jnp.int32(_INCUMBENT)), mask).deviation

    def decided(self, margins: Margins | None, favours_incumbent: Array) -> "Audit":
        """The favourite wins unless another is clearly better. That is usually the centre: it averages many samples."""
        table, mask = self._table()
        if margins and self.constraints:
            shortfalls = jax.vmap(margins.shortfall)(self.constraints.raced)
            table = Fitness(table.f, jnp.where(table.failed, jnp.inf, shortfalls[:, None]))
        estimates = jax.vmap(Estimate.of, (0, None))(table, mask)
        beats = jax.vmap(clearly_beats, (0, None, None))
        favourite = jnp.where(favours_incumbent, jnp.int32(_INCUMBENT), jnp.int32(_CENTRE))
        is_favourite = jnp.arange(ENTRANTS, dtype=jnp.int32) == favourite
        contenders = beats(table, table.at(favourite), mask)
        winner = estimates.fitness.argbest(select(jnp.any(contenders), contenders, is_favourite))
        is_progress = take(beats(table, table.at(jnp.int32(_INCUMBENT)), mask), winner)
        return self._replace(outcome=RaceResult(winner, is_progress, estimates.at_worst.at(winner)))
