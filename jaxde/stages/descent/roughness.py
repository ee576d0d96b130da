"""How rough a function's values are, from what a polynomial leaves of them along a line (after Moré and Wild 2011).

A solver's tolerance or a program's printing leaves errors that are the same at each call, but as good as random from
one point to the next. A quartic takes up the smooth part of the function, and leaves those errors.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.stages.stage import StepContext
from jaxde_kernels.masked import take

POINTS = 8
_WAY, _SPACING = 0.05, 3e-5  # in half sides
# Uneven, as the rounded values of evenly spaced points often rise by equal steps, and so look exact.
_PLACES = 7 * np.linspace(0, 1, POINTS) ** 1.2
_BEYOND_A_QUARTIC = np.linalg.qr(np.vander(_PLACES / 3.5 - 1, POINTS, increasing=True))[0].T[5:]
"""Orthonormal rows, each of which gives 0 for the values of any quartic at those places."""
_MOST, _IF_STEPPED, _ROUNDING_ERRORS, _LOWER = 1e-3, 1e-5, 100, 1e-3


def gauge_points(x: Array, numbers: Array, context: StepContext) -> Array:
    """Close together on a skew line, and some way from `x`, where a minimum's kinks would pass for roughness."""
    skew = context.spec.with_reals(jnp.asarray(np.linspace(0.6, 1, len(context.spec.reals))[None], x.dtype), 0)
    way = jnp.where(context.box.centred(x[None]) > 0, -skew, skew) * context.box.half_width
    places = take(jnp.asarray(_PLACES, x.dtype), jnp.clip(numbers, 0, POINTS - 1))
    return x[None] + (_WAY + _SPACING * places[:, None]) * way


def measured(changes: Array, at_start: Array, context: StepContext) -> Array:
    """The error of the value or of the roughest constraint over its slope, given the changes at the `gauge_points`.

    It is the float type's own, unless it is well above rounding. A value that stands still has lost its last digits.
    """
    count, eps = 1 + context.spec.constraints, float(jnp.finfo(context.spec.dtype).eps)
    changes, table = changes[:POINTS, :count], _BEYOND_A_QUARTIC.astype(changes.dtype)
    errors = jnp.max(jnp.abs(jnp.sum(table[:, :, None] * changes[None], axis=1)), axis=0)
    slopes = jnp.abs(changes[0]) / _WAY
    least = jnp.where(jnp.any(changes[1:] == changes[:-1], axis=0), _IF_STEPPED, 0)
    is_rough = jnp.maximum(errors / jnp.maximum(jnp.abs(at_start[:count]), slopes), least) > _ROUNDING_ERRORS * eps
    error = jnp.max(jnp.where(is_rough & (slopes > 0), jnp.clip(errors / slopes, least, _MOST), eps))
    return error.astype(context.spec.dtype)


def lowered(error: Array) -> Array:
    """The next error to allow for, once a descent has stalled. Values are often less rough near their minimum."""
    return jnp.maximum(_LOWER * error, jnp.finfo(error.dtype).eps)
