"""Slopes by finite differences: where to probe around a point, and what the probes say."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.stages.stage import StepContext
from jaxde_kernels.masked import take

_LEAST_IF_ROUGH = 0.1


def probe_places(
    x: Array, is_one_sided: Array | bool, error: Array, context: StepContext, scale: Array | float = 1
) -> Array:
    """Where each probe takes its real variable: all of them one way, and then all the other.

    `error` is the values' relative error. `scale` is under 1 if the search needs shorter steps than suit the box.
    """
    x, box, eps = x[None], context.box, float(jnp.finfo(context.spec.dtype).eps)
    unit = jnp.where(box.half_width > 0, box.half_width, 1)
    # Rounding grows with the size of a coordinate. One that is near 0 goes by the others.
    size = jnp.minimum(jnp.abs(x) / unit, 1)
    typical = jnp.sqrt(jnp.mean(size**2))
    size = jnp.where(typical > 0, jnp.maximum(jnp.maximum(size, typical), eps**0.5 * scale), scale)
    # Other errors than rounding do not vanish with the coordinates.
    size = jnp.where(error > eps, jnp.maximum(size, _LEAST_IF_ROUGH * scale), size)
    nudge = error ** jnp.where(is_one_sided, 0.5, 0.4).astype(x.dtype) * size * box.half_width
    nudge = jnp.minimum(jnp.maximum(nudge, 4 * eps * jnp.abs(x)), box.half_width / 2)
    nudge = jnp.where(box.holds(x + nudge), nudge, -nudge)
    other = jnp.where(box.holds(x - nudge), x - nudge, x + 2 * nudge)
    return box.clip(jnp.concatenate([x + nudge, other]))[:, context.spec.reals].ravel()


def probe_points(x: Array, places: Array, numbers: Array, context: StepContext) -> Array:
    """The probes with these numbers, as whole points."""
    variables = take(jnp.asarray(np.tile(context.spec.reals, 2)), numbers)
    is_moved = variables[:, None] == jnp.arange(context.spec.dim, dtype=jnp.int32)[None]
    return jnp.where(is_moved, take(places, numbers)[:, None], x[None])


def changes_at_probes(parts: Array, at_point: Array) -> Array:
    """How much each part of the value has changed at each probe. One that fails gives no slope."""
    return jnp.nan_to_num(parts - at_point[None], nan=0, posinf=0, neginf=0)


def probe_steps(x: Array, places: Array, context: StepContext) -> Array:
    """How far each probe moves its variable, in half sides: a column for each of the two ways."""
    reals = context.spec.reals
    return ((places.reshape(2, -1) - x[reals][None]) / context.box.half_width[:, reals])[:, :, None]


def slopes(x: Array, places: Array, changes: Array, is_one_sided: Array | bool, context: StepContext) -> Array:
    """The slopes of the line through one probe, or of the parabola through two: a row for each part, per half side."""
    steps = probe_steps(x, places, context).astype(changes.dtype)
    (near, far), (step, other) = changes.reshape(2, len(context.spec.reals), -1) / steps, steps
    return context.spec.with_reals(jnp.where(is_one_sided, near, near + (near - far) * (step / (other - step))).T, 0)
