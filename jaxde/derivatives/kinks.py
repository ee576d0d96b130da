"""Whether a minimum lies on a kink, as of `abs` or `max`, where the derivatives of any one side would mislead.

Derivatives are sampled at x ± r, for radii r that halve again and again. A smooth one changes as much between x − r
and x + r as it does over the next r on both sides together. One that jumps changes far more in the middle.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.derivatives.active_set import ActiveSet, over_limits, slack
from jaxde.derivatives.local_problem import LocalProblem, Params, jacobian_of
from jaxde_kernels.linear import length_of, or_one, product

_RADII = 16
_LARGEST_RADIUS = 1 / 16  # of a variable's magnitude
_PROBES_PER_ARRAY = 8


class Kinks(NamedTuple):
    in_point: Array
    """Whether there is a kink, or a jump in the value."""
    in_value: Array
    """Whether the least value's derivative depends on the side that it is taken from."""
    is_near: Array
    """For each limit, whether it is as near to the point as the kink may be."""


def find_kinks(problem: LocalProblem, jacobian: Array, active: ActiveSet, moving_bounds: tuple[bool, bool]) -> Kinks:
    """Look within a few Newton steps of the point. `moving_bounds` is whether each side of the box has a tangent."""
    x, step, m, dim = problem.x, active.step, len(jacobian) - 1, len(problem.x)
    eps = max(float(jnp.finfo(dtype).eps) for dtype in problem.objective.layout.dtypes)
    (low, high), magnitude = slack(problem), problem.magnitude / problem.unit
    largest = _LARGEST_RADIUS * jnp.minimum(magnitude, 1)
    radius = jnp.maximum(jnp.minimum(4 * jnp.abs(step), largest), 4 * eps * magnitude)
    near_low, near_high = (end <= over_limits(jacobian, radius) for end in (-low, high))
    is_near = near_low | near_high

    # Rounding makes small jumps everywhere, so one counts only if it exceeds the smooth change over this radius.
    noise_radius = jnp.maximum(max(eps**0.5, 1e-5) * problem.typical_size, 16 * eps * jnp.abs(x)) / problem.unit
    room = jnp.minimum(-low, high)[m:] / 2  # `fun` is never called outside its bounds
    halvings = (2.0 ** (1 - np.arange(_RADII + 1))).astype(x.dtype)
    radii = jnp.outer(halvings, jnp.minimum(radius, room))
    points = _points(problem, jnp.concatenate([radii, jnp.outer(halvings[:2], jnp.minimum(noise_radius, room))]), step)
    weights = jnp.where(is_near[:m], (2 + _irregular(m, 1)) / or_one(length_of(jacobian[1:])), 0)
    values, derivatives = lax.map(lambda point: _sample(problem, point, weights), points)
    jumps, flanks = _jumps(derivatives, eps)

    # Coarse rounding inside `fun` makes stairs: the gradient is flat between jumps, though the Hessian says otherwise.
    jump, expected = jnp.max(jumps[:, 0, :dim], axis=0), radii[1:] * active.curvature[None]
    is_flat = (flanks[:, 0, :dim] < expected / 20) & (expected < jump[None]) & (radii[1:] > 8 * eps * magnitude[None])
    is_stair = jnp.any(is_flat, axis=0) & (jump < largest * active.curvature / 2)
    has_jump = jnp.any(jnp.any(jumps > 0, axis=0).at[0, :dim].min(~is_stair), axis=0)
    is_kinked = has_jump[:dim] & ~problem.space.is_integer

    # A search also ends on a slope if it meets a cliff, beyond which the value is higher or fails.
    drops = _jumps(jnp.where(jnp.isfinite(values), values, 1e36), eps)[0]
    is_cliff = jnp.any(16 * jnp.abs(step) > largest) & jnp.any(drops > 2 * product(jnp.abs(jacobian[0]), radius))

    # A kink in the variables of a limit leaves the multipliers unknown, which matters if a limit moves.
    meets_limit = jnp.any(is_near & (over_limits(jacobian, is_kinked.astype(x.dtype)) > 0))
    limit_moves = jnp.any(derivatives[:, 1:, dim:] != 0)
    limit_moves |= jnp.any(near_low[m:] & moving_bounds[0] | near_high[m:] & moving_bounds[1])
    in_value = jnp.any(is_kinked) & (jnp.any(has_jump[dim:]) | meets_limit & limit_moves)
    return Kinks(jnp.any(is_kinked) | is_cliff, in_value | is_cliff, is_near)


def _points(problem: LocalProblem, radii: Array, step: Array) -> Array:
    """Four points for each row of `radii`: on both sides of `x`, in a downhill direction and in an arbitrary one."""
    downhill = jnp.where(step < 0, -1, 1) * jnp.abs(_irregular(len(step), 1))
    directions = jnp.stack([downhill, _irregular(len(step), 2)]) * problem.unit[None]
    offsets = radii[:, None] * directions[None]
    return problem.space.box.clip(problem.x[None] + jnp.stack([offsets, -offsets], 1).reshape(-1, len(step)))


def _irregular(size: int, seed: int) -> Array:
    """Fixed numbers of either sign and of sizes from ½ to 1, with no pattern that a problem is likely to share."""
    wave = jnp.sin(seed * 2.4 * jnp.arange(1, size + 1, dtype=jnp.float32) + 1 / seed)
    return (wave + jnp.where(wave < 0, -1, 1)) / 2


def _sample(problem: LocalProblem, x: Array, weights: Array) -> tuple[Array, Array]:
    """The objective at `x`, and a row of derivatives for it and for the constraints' weighted sum, if there are any.

    A row has the D variables and then a few fixed directions in each parameter, which may be a large array.
    """

    def shifted(array: Array, shifts: Array) -> Array:
        shift = jnp.resize(shifts, (array.size,)) * _irregular(array.size, 1).astype(array.dtype)
        return array + shift.reshape(array.shape)

    def sums(x: Array, shifts: Params) -> Array:
        parts = problem.value(x, {i: shifted(problem.params[i], shifts[i]) for i in shifts}).parts
        return jnp.stack([parts[0], product(parts[1:], weights)]) if len(weights) else parts

    shifts = {i: jnp.zeros_like(array.ravel()[:_PROBES_PER_ARRAY]) for i, array in problem.params.items()}
    by_x, by_params = jacobian_of(sums, (0, 1))(x, shifts)
    return sums(x, shifts)[0], jnp.concatenate([by_x * problem.unit[None], *by_params.values()], axis=1)


def _jumps(samples: Array, eps: float) -> tuple[Array, Array]:
    """For each radius and each quantity sampled: its jump in the middle, or 0; and its change on the two flanks.

    `samples` are taken at `_points`, whose last two radii are for measuring noise.
    """
    samples = samples.reshape(-1, 2, 2, *samples.shape[1:])  # radius, side, direction
    inner, changes = samples[1 : _RADII + 1], jnp.abs(samples[:-1] - samples[1:])
    middle, flanks = jnp.sum(jnp.abs(inner[:, 0] - inner[:, 1]), axis=1), jnp.sum(changes[:_RADII], axis=(1, 2))
    noise = jnp.sum(jnp.min(changes[-1], axis=0), axis=0)  # from the quieter side, as the other may hold the kink
    rounding = 64 * eps * jnp.max(jnp.abs(inner), axis=(1, 2))
    return jnp.where(middle > 3 * flanks + rounding + noise[None], middle, 0), flanks
