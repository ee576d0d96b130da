"""One descent: it aims from the slopes at its point, and tries steps of some lengths along that line."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.stages.descent.bfgs import BFGS, LBFGS
from jaxde.stages.descent.least_squares import LeastSquares
from jaxde.stages.descent.model import Model, Site
from jaxde.stages.descent.sqp import SQP
from jaxde.stages.spec import ProblemSpec
from jaxde.stages.stage import StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.limits import finite
from jaxde_kernels.masked import take

LENGTHS = (1, 0.3, 2.5, 0.07, 7, 0.6, 1.6, 0.012)
"""Multiples of the step that the model proposes, the most useful first."""
_MOST_DENSE_ROWS = 600


def lengths_for(lanes: int, context: StepContext) -> Array:
    return jnp.asarray(np.resize(LENGTHS, lanes), context.spec.dtype)


def model_for(spec: ProblemSpec, boldness: Array | float) -> Model:
    if spec.form.residuals:
        return LeastSquares()
    if spec.constraints and spec.constraints + spec.dim <= _MOST_DENSE_ROWS:
        return SQP()
    return BFGS(boldness) if spec.dim <= _MOST_DENSE_ROWS else LBFGS()


class Place(NamedTuple):
    x: Array
    parts: Array
    tolerances: Array
    fitness: Fitness


class Walk(NamedTuple):
    here: Place
    """The present point, whose fitness is a failure until the first point has been evaluated."""
    memory: Any
    move: Array
    direction: Array
    slope: Array
    length: Array
    """The share of the direction to try next."""
    misses: Array
    """The tries in a row that gained nothing to speak of."""


@dataclasses.dataclass(frozen=True)
class LineSearch:
    context: StepContext
    reach: Array | float
    """The length of the first step, in half sides."""
    boldness: Array | float = 1

    @property
    def _model(self) -> Model:
        return model_for(self.context.spec, self.boldness)

    @property
    def _unit(self) -> Array:
        """Half a side, or 1 where there is none."""
        return jnp.where(self.context.box.half_width[0] > 0, self.context.box.half_width[0], 1)

    def at(self, x: Array) -> Walk:
        spec, zeros = self.context.spec, jnp.zeros_like(x)
        parts, tolerances = (jnp.zeros(n, spec.value_type) for n in (spec.parts, spec.form.equalities))
        line = zeros, zeros, jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
        return Walk(Place(x, parts, tolerances, spec.worst()), self._model.init(spec), *line, jnp.int32(0))

    def along(self, walk: Walk, lengths: Array) -> Array:
        """Points at these multiples of the length that is due."""
        steps = (walk.length * lengths)[:, None] * walk.direction[None]
        return self.context.box.clip(walk.here.x[None] + steps * self.context.box.half_width)

    def aimed(self, walk: Walk, jacobian: Array) -> Walk:
        """Choose the next line to search, from a `jacobian` with a row for each part, per half side."""
        box, x = self.context.box, walk.here.x
        is_free = ~jnp.array(self.context.spec.is_integer) & ~jnp.any(jnp.isnan(jacobian), axis=0)
        below, above = (jnp.where(is_free, (0.5 * end - 0.5 * x) / self._unit * 2, 0) for end in (box.lower, box.upper))
        grain = jnp.finfo(x.dtype).eps * jnp.abs(x) / self._unit
        jacobian = jnp.where(jnp.isfinite(jacobian) & is_free[None], jacobian, 0)
        # One that cannot change its sign changes by ratios.
        has_sign = (jnp.sign(box.lower) * jnp.sign(box.upper) >= 0) & (x != 0)
        scale = jnp.where(has_sign, jnp.clip(jnp.abs(x) / self._unit, jnp.finfo(x.dtype).eps, 1), 1)
        site = Site(walk.here.parts, jacobian, walk.here.tolerances, walk.move, below, above, grain, scale)
        memory, direction, slope = jax.tree.map(finite, self._model.aim(walk.memory, site, self.reach))
        return walk._replace(
            memory=memory, move=jnp.zeros_like(x), direction=direction, slope=slope, length=jnp.ones_like(walk.length)
        )

    def tried(self, walk: Walk, places: Place, lengths: Array, live: Array) -> tuple[Walk, Array]:
        """Take the values of the points `along` the line. Returns the walk, and whether it has moved to one of them."""
        here, model, is_first = walk.here, self._model, walk.here.fitness.failed
        rises = model.rise(walk.memory, places.parts, here.parts, here.tolerances)
        counts = live & ~places.fitness.failed
        if not isinstance(model, SQP):
            counts &= places.fitness.beats(here.fitness)
        rises = jnp.where(counts & ~jnp.isnan(rises), rises, jnp.inf)
        lane = jnp.where(is_first, places.fitness.argbest(live), jax.lax.argmin(rises, 0, jnp.int32))
        there, gain = jax.tree.map(lambda rows: take(rows, lane), places), -take(rises, lane)
        moves = jnp.where(is_first, ~there.fitness.failed, gain > 0)
        gain = jnp.where(is_first | ~moves, 0, finite(gain))
        is_slight = ~is_first & (gain <= 4 * model.rounding(walk.memory, here.parts))
        onward = walk._replace(
            here=there._replace(parts=finite(there.parts), tolerances=finite(there.tolerances)),
            move=jnp.where(is_first, 0, (0.5 * there.x - 0.5 * here.x) / self._unit * 2),
            misses=jnp.where(is_slight, walk.misses + 1, 0),
        )
        shorter = walk._replace(length=self._shortened(walk, places, lengths, live), misses=walk.misses + 1)
        return select(moves, onward, shorter), moves

    def _shortened(self, walk: Walk, places: Place, lengths: Array, live: Array) -> Array:
        """The least of the parabola through the shortest try, within limits that make sure of progress."""
        lane = jax.lax.argmin(jnp.where(live, lengths, jnp.inf), 0, jnp.int32)
        shortest = walk.length * take(lengths, lane)
        rise = self._model.rise(walk.memory, take(places.parts, lane)[None], walk.here.parts, walk.here.tolerances)[0]
        promised = walk.slope * shortest
        share = finite(0.5 * promised / (promised - rise), nan=0.2).astype(shortest.dtype)
        return shortest * jnp.clip(share, 0.02, 0.5)

    def is_flat(self, walk: Walk) -> Array:
        """Whether the step that is due could gain nothing but rounding, or the first point has failed."""
        return -walk.slope * walk.length <= self._model.rounding(walk.memory, walk.here.parts)
