"""How rough a function's values are, from high differences along a line (Moré and Wild 2011).

A solver's tolerance or a program's printing leaves errors that are the same at each call, but as good as random from
one point to the next. The smooth part of the function all but vanishes from a fifth difference, and they do not.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.stages.stage import StepContext

POINTS = 8
_ORDER, _WAY, _SPACING = 5, 0.05, 3e-5  # the last two in half sides
_MOST, _IF_STEPPED, _ROUNDING_ERRORS = 1e-3, 1e-5, 100


def gauge_points(x: Array, numbers: Array, context: StepContext) -> Array:
    """Evenly spaced on a skew line, and some way from `x`, where a minimum's kinks would pass for roughness."""
    skew = context.spec.with_reals(jnp.asarray(np.linspace(0.6, 1, len(context.spec.reals))[None], x.dtype), 0)
    way = jnp.where(context.box.centred(x[None]) > 0, -skew, skew) * context.box.half_width
    return x[None] + (_WAY + _SPACING * numbers[:, None].astype(x.dtype)) * way


def measured(changes: Array, at_start: Array, context: StepContext) -> Array:
    """The error of the value or of the roughest constraint over its slope, given the changes at the `gauge_points`.

    It is the float type's own, unless it is well above rounding. A value that stands still has lost its last digits.
    """
    count, eps = 1 + context.spec.constraints, float(jnp.finfo(context.spec.dtype).eps)
    changes, table = changes[:POINTS, :count], np.diff(np.eye(POINTS, dtype=changes.dtype), _ORDER, axis=0)
    errors = jnp.max(jnp.abs(jnp.sum(table[:, :, None] * changes[None], axis=1)), axis=0)
    errors, slopes = errors / math.comb(2 * _ORDER, _ORDER) ** 0.5, jnp.abs(changes[0]) / _WAY
    least = jnp.where(jnp.any(changes[1:] == changes[:-1], axis=0), _IF_STEPPED, 0)
    is_rough = jnp.maximum(errors / jnp.maximum(jnp.abs(at_start[:count]), slopes), least) > _ROUNDING_ERRORS * eps
    error = jnp.max(jnp.where(is_rough & (slopes > 0), jnp.clip(errors / slopes, least, _MOST), eps))
    return error.astype(context.spec.dtype)
