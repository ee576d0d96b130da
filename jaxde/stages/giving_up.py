"""When a local search should make way: once it gains nothing, or too little ever to catch up with the best point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.stages.stage import StepContext
from jaxde_kernels.lanes import select

MEMORY = 0.7
"""The share of a sum of recent gains that is kept from one step to the next."""
_HOPELESS, _FLAT = 30, 1e-13


def _is_as_feasible(one: Fitness, other: Fitness) -> Array:
    return jnp.asarray(one.violation is None or one.violation == other.violation)


def trails(own: Fitness, prospect: Array, times: Array | float, context: StepContext) -> Array:
    """Whether a search is behind the run's best point by this many `times` what it may soon gain."""
    return _is_as_feasible(own, context.best) & (own.f - context.best.f > times * prospect)


class Pace(NamedTuple):
    """How a descent has been doing lately."""

    rival: Array
    """Where the best point was when it began."""
    gain: Array
    """A fading sum of the gains of the last few steps."""
    travel: Array
    """A fading sum of the lengths of the last few steps, in half sides."""

    @staticmethod
    def at_start(context: StepContext) -> "Pace":
        return Pace(context.best_x, jnp.full((), jnp.inf, context.spec.value_type), jnp.ones((), context.spec.dtype))

    def after(self, before: Fitness, after: Fitness, move: Array, moves: Array) -> "Pace":
        gain = before.f - after.f + jnp.where(self.gain < jnp.inf, MEMORY * self.gain, 0)
        return select(moves, Pace(self.rival, gain, MEMORY * self.travel + jnp.max(jnp.abs(move))), self)

    def is_hopeless(self, own: Fitness, times: float, context: StepContext) -> Array:
        return trails(own, self.gain, times, context) & jnp.all(context.best_x == self.rival)


class Progress(NamedTuple):
    """How an evolution strategy has been doing."""

    best: Fitness
    median: Fitness
    """The best that a generation's median has been."""
    idle: Array
    """The generations since either improved."""
    is_finished: Array

    @staticmethod
    def at_start(context: StepContext) -> "Progress":
        return Progress(context.spec.worst(), context.spec.worst(), jnp.int32(0), jnp.array(False))

    def after(self, best: Fitness, median: Fitness, patience: Array | int) -> "Progress":
        """Note a generation's best and median. The search is finished after more than `patience` idle ones."""
        improved = best.beats(self.best), median.beats(self.median)
        idle = jnp.where(improved[0] | improved[1], 0, self.idle + 1)
        best, median = select(improved[0], best, self.best), select(improved[1], median, self.median)
        return Progress(best, median, idle, idle > patience)

    def or_settled(self, best: Fitness, typical: Fitness, is_mature: Array | bool, context: StepContext) -> "Progress":
        """Finish too if a generation's values differ by next to nothing, or by little beside how far they trail."""
        gap, eps = typical.f - best.f, float(jnp.finfo(context.spec.value_type).eps)
        is_flat = (gap <= max(4 * eps, _FLAT) * jnp.abs(best.f)) & (self.idle > 1)
        is_futile = trails(best, gap, _HOPELESS, context) & context.best.beats(self.best)
        is_futile |= context.tolerance is not None and gap <= context.tolerance
        has_settled = _is_as_feasible(best, typical) & (is_flat | is_futile & is_mature)
        return self._replace(is_finished=self.is_finished | has_settled)
