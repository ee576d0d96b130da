"""Which constraints and bounds hold a minimum. Both are called limits here, and the m constraints come first.

A search ends near a limit rather than on it, so a limit is active if a Newton step from there would cross it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.derivatives.local_problem import LocalProblem, jacobian_of
from jaxde.objective.differentiation import NOT_DIFFERENTIABLE
from jaxde.stages.descent.quadratic_program import QuadraticProgram, solve
from jaxde_kernels.linear import length_of, or_one, product

_LONGEST_STEP = 0.02  # in units, for where there is too little curvature to end the step
_MOST_HESSIAN_PRODUCTS = 64


class ActiveSet(NamedTuple):
    sides: Array
    """For each limit: 1 if it is active at its upper end, −1 at its lower end, and 0 if it is inactive."""
    is_degenerate: Array
    """Whether a limit is touched with a multiplier of 0, so that the minimum can move one way but not the other."""
    step: Array
    """The Newton step in units, which estimates how far the search ended from the minimum."""
    curvature: Array
    """The diagonal of the objective's Hessian, in units."""


def slack(problem: LocalProblem) -> tuple[Array, Array]:
    """The least and the greatest change that each constraint's value, and then each variable in units, may make."""
    value, space = problem.value(problem.x, problem.params), problem.space
    below, above = (
        jnp.where(space.is_integer, 0, end - problem.x) / problem.unit for end in (space.box.lower, space.box.upper)
    )
    low = jnp.concatenate([jnp.full_like(value.ineq, -jnp.inf), -value.eq_tol - value.eq, below])
    high = jnp.concatenate([-value.ineq, value.eq_tol - value.eq, above])
    return low.astype(problem.x.dtype), high.astype(problem.x.dtype)


def find_active_set(problem: LocalProblem, jacobian: Array) -> ActiveSet:
    weights = jnp.zeros_like(jacobian[:, 0]).at[0].set(1)
    if len(weights) == 1:
        return _newton_step(problem, jacobian, weights)[1]
    # The constraints' curvature counts too, and a first pass finds the multipliers that weigh it.
    passes = lax.scan(lambda weights, _: _newton_step(problem, jacobian, weights), weights, length=2)[1]
    return ActiveSet(passes.sides[1], passes.is_degenerate[1], passes.step[1], passes.curvature[0])


def _curvature(problem: LocalProblem, weights: Array) -> Array:
    """The diagonal of the Lagrangian's Hessian, or 0 without one. Many variables share products, for an estimate."""
    x, variables = problem.x, np.arange(len(problem.x), dtype=np.int32)
    groups = variables % _MOST_HESSIAN_PRODUCTS

    def gradient(shifts: Array) -> Array:
        shift = jnp.where(problem.space.is_integer, 0, shifts[groups] * problem.unit)
        return problem.lagrangian_gradient(x + shift, problem.params, weights)

    try:
        products = jacobian_of(gradient, forward_first=True)(jnp.zeros_like(x[:_MOST_HESSIAN_PRODUCTS]))
    except NOT_DIFFERENTIABLE:
        return jnp.zeros_like(x)
    return jnp.where(problem.space.is_integer, 0, jnp.nan_to_num(products[variables, groups], posinf=0))


def _newton_step(problem: LocalProblem, jacobian: Array, weights: Array) -> tuple[Array, ActiveSet]:
    """Minimise a quadratic model within the limits. Returns the Lagrangian's new weights too."""
    gradient, m, eps = jacobian[0], len(jacobian) - 1, jnp.finfo(jacobian.dtype).eps
    low, high = slack(problem)
    diagonal = _curvature(problem, weights)
    curvature = jnp.maximum(diagonal, (length_of(gradient) if m else jnp.abs(gradient)) / _LONGEST_STEP)

    # `overshoot` is how far each limit pushes the step back, which is its multiplier as a length.
    if m:
        # The variables are scaled to equal curvature, but not so far that the constraints look dependent.
        greatest = or_one(jnp.max(curvature))
        scales = jnp.sqrt(jnp.maximum(curvature / greatest, 1e-3))
        eye = jnp.eye(len(gradient), dtype=gradient.dtype)
        rows = jnp.concatenate([jacobian[1:], eye]) / scales[None]
        lengths = or_one(length_of(rows))
        ends = (jnp.clip(end / lengths, -4, 4) for end in (low, high))
        step, pulls = solve(QuadraticProgram(eye, gradient / (greatest * scales), rows / lengths[:, None], *ends))
        step, overshoot = step / scales, pulls * lengths
        weights = weights.at[1:].set(greatest * pulls[:m] / lengths[:m])
    else:
        free_step = -gradient / or_one(curvature)
        step = jnp.clip(free_step, low, high)
        overshoot = free_step - step

    # A limit is only touched if the step ends on it, to within rounding and the step's own likely error.
    magnitude = problem.magnitude / problem.unit
    error = jnp.minimum(4 * eps * magnitude + jnp.minimum(jnp.abs(step), eps**0.5 * magnitude), 4 * eps**0.5)
    change = jnp.concatenate([product(jacobian[1:], step), step])
    margin = jnp.maximum(jnp.abs(overshoot), jnp.minimum(change - low, high - change))
    is_equality = jnp.concatenate([low[:m] > -jnp.inf, jnp.zeros(len(step), bool)])
    is_pinned = is_equality | (low == high)
    is_degenerate = jnp.any(~is_pinned & (margin < over_limits(jacobian, error)))
    is_degenerate |= jnp.any(~is_pinned[m:] & jnp.isnan(gradient))  # as at the tip of a norm
    sides = jnp.where(is_pinned & (overshoot == 0), 1, jnp.sign(overshoot))
    return weights, ActiveSet(sides, is_degenerate, step, diagonal)


def over_limits(jacobian: Array, radius: Array) -> Array:
    """The most that each limit's value changes while every variable moves by up to its `radius`."""
    return jnp.concatenate([product(jnp.abs(jacobian[1:]), radius), radius])
