"""The points of one batch: the model's least under random tilts, and some hops along a few variables.

A tilt is drawn from the doubt about the model's slopes, as in Thompson sampling. So the steps explore where those are
least known, and each lane of a batch gets a point of its own.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.stages.stage import StepContext
from jaxde.stages.trust_region.sample import Frame
from jaxde.stages.trust_region.step import Curvature, Model, Walls, least_within
from jaxde_kernels.bits import Stream
from jaxde_kernels.limits import finite
from jaxde_kernels.linear import length_of, or_one, product

_BOLDNESS = 2.4, 1.2  # in deviations, at the start of the budget and at its end
_SHARES_IN_A_BATCH, _JITTER = (0.3, 0.8), 0.05
_HEEDS_FAILURES, _FAR = 0.7, 9
_LEAST_HOP, _MORE_HOPPING = 0.14, 0.7  # in half sides, and in variables


def rounded(x: Array, context: StepContext) -> Array:
    """The coordinates of the points that the objective gets."""
    x = context.box.clip(x)
    return context.space.coordinates(context.space.seen(x, context.x0[:0])) if len(context.spec.integers) else x


def _share_left(context: StepContext) -> Array:
    return 1 - (context.spent.astype(jnp.float32) / context.end.astype(jnp.float32)).astype(context.spec.dtype)


def steps(
    model: Model, curvature: Curvature, frame: Frame, edge: Walls, random: Stream, lanes: int, context: StepContext
) -> tuple[Array, Array]:
    """Returns the points, and the constraints' multipliers at the first.

    Only some keep to the `edge` of the failures, as those may be scattered.
    """
    kind, (first, last) = context.spec.dtype, _BOLDNESS
    doubts, directions = jnp.linalg.eigh(finite(model.process.slope_covariance()))
    size = or_one(length_of(model.pulls(0 * model.base, model.multipliers) * model.scales))
    sizes = (
        size
        * (last + (first - last) * _share_left(context))
        * np.linspace(*_SHARES_IN_A_BATCH, lanes, dtype=kind) ** (lanes > 1)
    )
    draws = random.normal(lanes, context.spec.dim).astype(kind) * jnp.sqrt(jnp.maximum(doubts, 0))[None]
    ends = jnp.clip(frame.heights(jnp.stack([context.box.lower, context.box.upper])), -_FAR, _FAR)
    held = partial(_holding_integers, frame, context) if len(context.spec.integers) else None

    def least(tilt: Array, heeds: Array) -> tuple[Array, Array]:
        walls = Walls(frame.axes, *ends).joined(edge._replace(high=jnp.where(heeds, edge.high, -edge.low)))
        return least_within(model, curvature, tilt, walls, held)

    tilts = sizes[:, None] * product(draws, directions.T)
    offsets, multipliers = jax.vmap(least)(tilts, random.uniform(lanes) < _HEEDS_FAILURES)
    if lanes > 1:  # in a corner of the constraints, all tilts lead to one point
        jitter = random.normal(lanes - 1, context.spec.dim).astype(kind) * (_JITTER / context.spec.dim**0.5)
        offsets = offsets.at[1:].add(length_of(offsets[1:])[:, None] * jitter)
    return frame.points(offsets), multipliers[0]


def _holding_integers(frame: Frame, context: StepContext, walls: Walls, offset: Array) -> Walls:
    is_integer = np.append(context.spec.is_integer, False)
    held = jnp.pad(frame.heights(rounded(frame.points(offset[None]), context))[0], (0, 1))
    return Walls(walls.rows, jnp.where(is_integer, held, walls.low), jnp.where(is_integer, held, walls.high))


def hops(frame: Frame, random: Stream, lanes: int, context: StepContext) -> Array:
    """Changes to a few variables, which get out of dents that the model cannot resolve."""
    dim, x = context.spec.dim, frame.centre[None]
    draws = jnp.where(frame.half_sides > 0, random.uniform(lanes, dim), 1)
    moves = (draws == jnp.min(draws, axis=1, keepdims=True)) | (draws < _MORE_HOPPING * _share_left(context) / dim)
    normal = random.normal(lanes, dim).astype(x.dtype)
    changes = normal * jnp.maximum(frame.reach / dim**0.5, _LEAST_HOP)[None] * frame.half_sides
    if len(context.spec.integers):
        changes += jnp.sign(normal) * jnp.where(np.array(context.spec.is_integer), context.whole_steps / 2, 0)[None]
    return jnp.where(moves, jnp.where(context.box.holds(x + changes), x + changes, x - changes), x)
