"""The directions in which a fit is free to move, given its bounds and constraints. It works with NumPy and with JAX."""

from typing import Any, NamedTuple

from jaxde.core.space import Space
from jaxde.inference.expansion import Expansion, lengths, nonzero, sides

# A limit holds the fit if it is this near, both in sides of the box and in standard errors with all else held.
_NEAR_IN_SIDES, _NEAR_IN_ERRORS = 0.01, 0.02
_DEPENDENT = 1e-4


class Freedom(NamedTuple):
    unit: Any
    """The step of each variable along which the curvature is 1, so that the user's units decide nothing."""
    projector: Any
    """Onto the directions that keep to the limits, in those units."""
    weights: Any
    """The weights of the value and of each constraint in the Lagrangian."""
    is_free: Any
    on_bound: Any
    """Which variables lie on a bound, or take part in an inequality that is met exactly."""


def freedom(at: Expansion, x: Any, space: Space, noise: Any, xp: Any) -> Freedom:
    """Find the free directions, from the derivatives `at` the fit and the deviation `noise` of a residual."""
    form, (lower, upper) = at.value.form, (space.box.lower, space.box.upper)
    if form.residuals:
        sharpness, gradient = lengths(at.jacobian, xp), at.slopes[0] / 2
    else:
        sharpness, gradient = xp.sqrt(xp.abs(xp.diagonal(at.curvatures[0]))), at.slopes[0]
    normals, side = at.slopes[1 : 1 + form.constraints], sides(space, x, xp)
    can_move = (lower < upper) & ~xp.asarray(space.is_integer)

    gap, push = xp.minimum(x - lower, upper - x), xp.where(x - lower < upper - x, gradient, -gradient)
    touches = (gap * sharpness <= _NEAR_IN_ERRORS * noise) | (gap * sharpness**2 <= push) & (not form.constraints)
    matters = (sharpness != 0) | (gradient != 0) | xp.any(normals != 0, axis=0)
    on_bound = can_move & matters & (gap < xp.inf) & (gap <= _NEAR_IN_SIDES * side) & (touches | (gap == 0))
    is_free, side = can_move & ~on_bound, xp.where(side < xp.inf, side, xp.maximum(xp.abs(x), 1))
    unit = xp.where(sharpness > 0, 1 / nonzero(sharpness, xp), side)
    projector, weights = xp.diag(is_free).astype(x.dtype), xp.ones(1, x.dtype)
    if form.constraints:
        rows = xp.where(is_free[None], normals * unit[None], 0)
        reach, slack = lengths(rows.T, xp), xp.concatenate([-at.value.ineq, xp.zeros_like(at.value.eq)])
        is_active = (slack <= _NEAR_IN_ERRORS * noise * reach) & (slack <= _NEAR_IN_SIDES * xp.abs(normals) @ side)
        rows = xp.where(is_active[:, None], rows / nonzero(reach, xp)[:, None], 0)
        inverse = xp.linalg.pinv(rows, _DEPENDENT)
        multipliers = -(xp.where(is_free, gradient * unit, 0) @ inverse) / nonzero(reach, xp)
        projector, weights = projector - inverse @ rows, xp.concatenate([weights, multipliers])
        on_bound |= xp.any(rows[: form.inequalities] != 0, axis=0)
    return Freedom(xp.where(is_free, unit, 0), projector, weights, is_free, on_bound)
