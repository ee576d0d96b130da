"""The tests that the end of a descent must pass to count as a local minimum of its own.

1. The value rises on both sides of it, so it is not on a plateau or a slope.
2. A descent from the lower of those sides ends no lower, so it is not a saddle.
3. A hill parts it from the minima that are most like it (Ursem 1999), so it is not in their basins.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.stages.stage import TELLING, StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

# Shares of the way from the worse of two minima to the better. A shallow minimum's hill is close to it.
_ON_THE_WAY = (0.01, 0.04, 0.15, 0.4, 0.7)
SIDES, WAYPOINTS = 2, 2 * len(_ON_THE_WAY)
_ROUNDING_ERRORS, _AGREEMENT = 32, 1e-3
_WIDENING, _MOST_WIDENINGS = 4, 3
_MOST_STALLS, _MOST_GAINS = 3, 8


class Found(NamedTuple):
    """The candidates that have passed, best first. A vacant row has the value inf."""

    x: Array
    f: Array

    def distances(self, x: Array, box: Box) -> Array:
        """The distance from `x` to each minimum, in half sides along the axis on which they differ most."""
        gaps = jnp.max(jnp.abs(box.centred(self.x) - box.centred(x[None])), axis=1)
        return jnp.where(self.f < jnp.inf, gaps, jnp.inf)

    def with_minimum(self, x: Array, f: Array, instead_of: Array) -> "Found":
        """Insert a minimum at its rank, if it is better than the one in the row `instead_of`, which leaves."""
        rows, rank = jnp.arange(len(self.f), dtype=jnp.int32), jnp.sum(self.f <= f, dtype=jnp.int32)
        sources = jnp.where((rows > rank) & (rows <= instead_of), rows - 1, rows)
        is_new = (rows == rank) & (rank <= instead_of)
        return Found(
            jnp.where(is_new[:, None], x[None], take(self.x, sources)), jnp.where(is_new, f, take(self.f, sources))
        )


class Point(NamedTuple):
    x: Array
    fitness: Fitness

    def or_better(self, other: "Point") -> "Point":
        return select(other.fitness.beats(self.fitness), other, self)

    @property
    def value(self) -> Array:
        """Inf unless it is feasible."""
        return feasible_values(self.fitness)


def feasible_values(fitness: Fitness) -> Array:
    return jnp.where(fitness.reaches(jnp.array(jnp.inf)), fitness.f, jnp.inf)


def _eps(context: StepContext) -> float:
    return max(float(jnp.finfo(kind).eps) for kind in (context.spec.dtype, context.spec.value_type))


def resolution(context: StepContext) -> float:
    """The distance, in half sides, under which two minima count as one."""
    return float(max(_eps(context) ** 0.35, 1e-3))


class Candidate(NamedTuple):
    point: Point
    noise: Array
    """The differences of values that rounding can explain."""
    rise: Array
    """How much higher the value is on the lower of the candidate's sides."""
    widenings: Array
    stalls: Array
    """The descents from beside it that have ended above it, and then those that have ended below."""
    gains: Array

    @staticmethod
    def at(point: Point, typical_rise: Array, context: StepContext) -> "Candidate":
        size = jnp.where(point.fitness.failed, 0, jnp.abs(point.fitness.f)) + typical_rise
        return Candidate(point, _ROUNDING_ERRORS * _eps(context) * size, jnp.zeros_like(size), *[jnp.int32(0)] * 3)

    def sides(self, context: StepContext) -> Array:
        """Two points on opposite sides of it, as far as the box allows."""
        x = self.point.x[None]
        direction = 2 * context.random(TELLING).uniform(1, context.spec.dim, dtype=context.spec.dtype) - 1
        length = resolution(context) * _WIDENING ** self.widenings.astype(x.dtype)
        step = length * direction / jnp.max(jnp.abs(direction)) * context.box.half_width
        steps = jnp.concatenate([step, -step])
        return context.box.clip(jnp.where(context.box.holds(x + steps), x + steps, x - steps))

    def after_sides(self, lower_side: Point) -> tuple["Candidate", Array]:
        """The candidate, and whether it is level with that side, so that the next sides must be further out."""
        rise = jnp.where(lower_side.fitness.failed, 0, lower_side.fitness.f - self.point.fitness.f)
        is_level = (lower_side.value < jnp.inf) & (jnp.abs(rise) <= self.noise)
        return self._replace(rise=jnp.maximum(rise, 0), widenings=self.widenings + is_level), is_level

    def after_descent(self, end: Point) -> tuple["Candidate", Array]:
        """The candidate after a descent from its side, and whether that confirms it.

        Descents stall short of a minimum with a kink, so one that none of several can better is confirmed too.
        """
        gain, tolerance = self.point.value - end.value, self.noise + _AGREEMENT * self.rise
        has_gained = gain > tolerance
        stalls = jnp.where(has_gained, 0, self.stalls + 1)
        after = self._replace(point=self.point.or_better(end), stalls=stalls, gains=self.gains + has_gained)
        return after, (jnp.abs(gain) <= tolerance) | (stalls >= _MOST_STALLS)

    @property
    def is_given_up(self) -> Array:
        return (self.widenings > _MOST_WIDENINGS) | (self.gains > _MOST_GAINS)

    def _rivals(self, found: Found, context: StepContext) -> Array:
        """The rows of the nearest minimum, and of the one with the nearest value."""
        gaps = found.distances(self.point.x, context.box), jnp.abs(found.f - self.point.fitness.f)
        return jnp.stack([lax.argmin(each, 0, jnp.int32) for each in gaps])

    def waypoints(self, found: Found, context: StepContext) -> Array:
        """Points on the straight ways to its two rivals."""
        rivals = self._rivals(found, context)
        x = self.point.x[None, None]
        shares = jnp.array([_ON_THE_WAY], context.spec.dtype)
        shares = jnp.where(take(found.f, rivals)[:, None] < self.point.fitness.f, shares, 1 - shares)[:, :, None]
        return context.box.clip(((1 - shares) * x + shares * take(found.x, rivals)[:, None]).reshape(WAYPOINTS, -1))

    def place_among(self, found: Found, waypoints: Fitness, context: StepContext) -> Array:
        """The row that it competes for: a rival's if no hill parts them, and otherwise the last."""
        rivals = self._rivals(found, context)
        ends = jnp.maximum(take(found.f, rivals), self.point.fitness.f)
        shares_basin = jnp.max(feasible_values(waypoints).reshape(2, -1), axis=1) <= ends + self.noise
        return jnp.min(jnp.where(shares_basin, rivals, len(found.f) - 1))
