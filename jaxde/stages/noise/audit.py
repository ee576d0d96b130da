"""An audit: a race among a few points, and then samples of the winner that had no part in choosing it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.stages.noise.statistics import Estimate, clearly_beats
from jaxde.stages.stage import Asked, Now, Told
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import put, take

ENTRANTS = 3
_CENTRE, _INCUMBENT, _LUCKIEST = range(ENTRANTS)


class Outcome(NamedTuple):
    winner: Array
    is_progress: Array
    """Whether it clearly beat the last audit's winner."""
    at_worst: Fitness


class Audit(NamedTuple):
    entrants: Array
    """The search's centre, the last audit's winner, and the point with the best sample."""
    heats: Array
    """How often each of them is evaluated."""
    length: Array
    """All of its evaluations."""
    told: Array
    raced: Fitness
    outcome: Outcome
    estimate: Estimate

    @staticmethod
    def of(now: Now, entrants: Array, heats: Array, length: Array, most_heats: int) -> "Audit":
        task = now.task
        unraced = Outcome(jnp.int32(_LUCKIEST), jnp.array(True), task.worst())
        nothing = Estimate.of(task.worst(1), jnp.zeros(1, bool))
        return Audit(entrants, heats, length, jnp.int32(0), task.worst(ENTRANTS * most_heats), unraced, nothing)

    @property
    def is_on(self) -> Array:
        return self.told < self.length

    @property
    def is_racing(self) -> Array:
        return self.told < ENTRANTS * self.heats

    @property
    def winner(self) -> Array:
        return take(self.entrants, self.outcome.winner)

    def ask(self, now: Now) -> Asked:
        turns = self.told + now.lane_numbers
        places = jnp.where(self.is_racing, turns % ENTRANTS, self.outcome.winner)
        left = jnp.where(self.is_racing, ENTRANTS * self.heats, self.length) - self.told
        # Negative, so that the search has met none of them.
        episodes = -1 - (now.spent + now.lane_numbers - jnp.where(self.is_racing, places, 0))
        return Asked(take(self.entrants, places), now.live_of(left), episodes=episodes)

    def tell(self, now: Now, told: Told) -> "Audit":
        def stored(old: Array, new: Array) -> Array:
            return put(old, self.told + now.lane_numbers, new, told.mask & self.is_racing)

        estimate = self.estimate.joined(Estimate.of(told.fitness, told.mask & ~self.is_racing))
        raced = jax.tree.map(stored, self.raced, told.fitness)
        return self._replace(told=self.told + told.live, raced=raced, estimate=estimate)

    def decided(self) -> "Audit":
        """The centre averages many samples, so it wins unless another is clearly better."""
        table = self.raced.map(lambda column: column.reshape(-1, ENTRANTS).T)
        mask = jnp.arange(table.f.shape[1], dtype=jnp.int32) < self.heats
        estimates = jax.vmap(Estimate.of, (0, None))(table, mask)
        beats = jax.vmap(clearly_beats, (0, None, None))
        is_centre = jnp.arange(ENTRANTS, dtype=jnp.int32) == _CENTRE
        contenders = beats(table, table.at(jnp.int32(_CENTRE)), mask)
        winner = estimates.fitness.argbest(select(jnp.any(contenders), contenders, is_centre))
        is_progress = take(beats(table, table.at(jnp.int32(_INCUMBENT)), mask), winner)
        return self._replace(outcome=Outcome(winner, is_progress, estimates.at_worst.at(winner)))
