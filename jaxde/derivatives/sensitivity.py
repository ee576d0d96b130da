"""How a minimum moves with the objective's parameters and the bounds, from the optimality (KKT) conditions.

Steps are in the problem's `unit` and each constraint is divided by the length of its gradient, so that no threshold
depends on the user's units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.derivatives.active_set import find_active_set
from jaxde.derivatives.kinks import find_kinks
from jaxde.derivatives.local_problem import LocalProblem, Params, jacobian_of
from jaxde.objective.differentiation import NOT_DIFFERENTIABLE
from jaxde_kernels.linear import length_of, or_one, product


class Tangents(NamedTuple):
    """How the problem changes. A side of the box that stays put is None."""

    params: Params
    lower: Array | None
    upper: Array | None

    @property
    def moving_bounds(self) -> tuple[bool, bool]:
        return self.lower is not None, self.upper is not None


class _Diagnosis(NamedTuple):
    constraint_sides: Array
    """The constraints' part of `ActiveSet.sides`. The bounds' part follows."""
    bound_sides: Array
    value_is_undefined: Array
    point_is_undefined: Array


@jax.jit(static_argnums=1)
def _diagnose(problem: LocalProblem, moving_bounds: tuple[bool, bool]) -> _Diagnosis:
    """Every yes-or-no decision about the minimum. None of them has a derivative."""
    jacobian = problem.jacobian()
    active = find_active_set(problem, jacobian)
    kinks = find_kinks(problem, jacobian, active, moving_bounds)
    # A Newton step overshoots a kink, and may reach limits that play no part.
    sides, m = jnp.where(kinks.in_point & ~kinks.is_near, 0, active.sides), len(jacobian) - 1
    return _Diagnosis(sides[:m], sides[m:], kinks.in_value, kinks.in_point | active.is_degenerate)


def value_tangent(problem: LocalProblem, tangents: Tangents) -> tuple[Array, Array]:
    """The change in the least value, by the envelope theorem, and whether it is undefined."""
    if any(tangents.moving_bounds) or problem.value(problem.x, problem.params).form.constraints:
        return _Kkt(problem, tangents).value_tangent()
    change = jax.jvp(lambda params: problem.value(problem.x, params).f, (problem.params,), (tangents.params,))[1]
    try:
        return change, _diagnose(lax.stop_gradient(problem.just_inside()), tangents.moving_bounds).value_is_undefined
    except NOT_DIFFERENTIABLE:  # the theorem needs no derivative in x here, and without one no kink can be found
        return change, jnp.array(False)


def point_tangent(problem: LocalProblem, tangents: Tangents) -> tuple[Array, Array]:
    """The change in the minimiser, by the implicit function theorem, and whether it is undefined."""
    return _Kkt(problem, tangents).point_tangent()


def _is_singular(symmetric: Array) -> Array:
    sizes = jnp.abs(jnp.linalg.eigvalsh(lax.stop_gradient(symmetric)))
    return ~(jnp.min(sizes) > jnp.finfo(sizes.dtype).eps ** 0.75 * jnp.max(sizes))


def _solve_unless(is_singular: Array, matrix: Array, vector: Array) -> Array:
    """A finite stand-in where the matrix is singular, so that no NaN reaches other outputs in reverse mode."""
    return jnp.linalg.solve(jnp.where(is_singular, jnp.eye(len(matrix), dtype=matrix.dtype), matrix), vector)


class _Kkt:
    """The KKT conditions at a minimum. A variable is free unless it is an integer or its bound is active."""

    def __init__(self, problem: LocalProblem, tangents: Tangents) -> None:
        self.problem, self.tangents = problem.just_inside(), tangents
        self.diagnosis = _diagnose(lax.stop_gradient(self.problem), tangents.moving_bounds)
        self.is_active, self.is_free = self.diagnosis.constraint_sides != 0, self.diagnosis.bound_sides == 0
        self.jacobian = self.problem.jacobian()
        self.lengths = lax.stop_gradient(or_one(length_of(self.jacobian[1:])))
        # The active constraints' gradients, over the free variables.
        self.rows = jnp.where(
            self.is_active[:, None] & self.is_free[None], self.jacobian[1:] / self.lengths[:, None], 0
        )
        self.weights, self.are_dependent = self._lagrangian_weights()

    def _lagrangian_weights(self) -> tuple[Array, Array]:
        """1 and then the least-squares multipliers; and whether the active constraints are linearly dependent."""
        one = jnp.ones(1, self.rows.dtype)
        if not len(self.rows):
            return one, jnp.array(False)
        gram = product(self.rows, self.rows.T) + jnp.diag(~self.is_active).astype(one.dtype)
        are_dependent, gradient = _is_singular(gram), jnp.where(self.is_free, self.jacobian[0], 0)
        multipliers = -_solve_unless(are_dependent, gram, product(self.rows, gradient)) / self.lengths
        return jnp.concatenate([one, multipliers]), are_dependent

    def _bound_motion(self) -> Array:
        """The change, in units, of the variables that follow an active bound."""
        lower, upper = (0 if side is None else side for side in (self.tangents.lower, self.tangents.upper))
        motion = jnp.where(self.diagnosis.bound_sides < 0, lower, upper)
        return jnp.where(self.is_free | self.problem.space.is_integer, 0, motion) / self.problem.unit

    def _partial_tangent(self, function: Callable[[Params], Array], jacobian: Array) -> Array:
        """The change in `function` while the free variables stay put. `jacobian` is its derivative in x."""
        change = jnp.asarray(jax.jvp(function, (self.problem.params,), (self.tangents.params,))[1])
        return change + product(jacobian, self._bound_motion()) if any(self.tangents.moving_bounds) else change

    def _parts(self, params: Params) -> Array:
        """The objective and the constraints, with each equality measured from the active end of its tolerance."""
        value = self.problem.value(self.problem.x, params)
        return value._replace(eq=value.eq - self.diagnosis.constraint_sides[len(value.ineq) :] * value.eq_tol).parts

    def value_tangent(self) -> tuple[Array, Array]:
        changes = jnp.where(self.weights != 0, self._partial_tangent(self._parts, self.jacobian), 0)
        return product(changes, self.weights), self.are_dependent | self.diagnosis.value_is_undefined

    def point_tangent(self) -> tuple[Array, Array]:
        """The free variables move so that the Lagrangian's gradient stays 0, and the active constraints stay met."""
        problem, x, is_free = self.problem, self.problem.x, self.is_free
        hessian = jacobian_of(problem.lagrangian_gradient)(x, problem.params, self.weights) * problem.unit[None]
        gradient_change = self._partial_tangent(lambda p: problem.lagrangian_gradient(x, p, self.weights), hessian)
        constraint_change = self._partial_tangent(self._parts, self.jacobian)[1:] / self.lengths
        hessian = jnp.where(is_free[:, None] & is_free[None], hessian, 0)

        # Scaled to a diagonal of ones where it can be, so that only true degeneracy looks singular.
        sizes = jnp.abs(lax.stop_gradient(hessian))
        scales = jnp.sqrt(jnp.where(jnp.diagonal(sizes) > 0, jnp.diagonal(sizes), or_one(jnp.max(sizes))))
        rows = self.rows / scales[None]
        row_scales = lax.stop_gradient(or_one(length_of(rows)))
        hessian, rows = hessian / jnp.outer(scales, scales), rows / row_scales[:, None]
        is_used = jnp.concatenate([is_free, self.is_active])
        matrix = jnp.block([[hessian, rows.T], [rows, jnp.zeros((len(rows),) * 2, x.dtype)]])
        matrix += jnp.diag(~is_used).astype(x.dtype)
        changes = jnp.concatenate([gradient_change / scales, constraint_change.astype(x.dtype) / row_scales])

        is_undefined = _is_singular(matrix) | self.are_dependent | self.diagnosis.point_is_undefined
        motion = _solve_unless(is_undefined, matrix, -jnp.where(is_used, changes, 0))[: len(x)] / scales
        return jnp.where(is_free, motion, self._bound_motion()) * problem.unit, is_undefined
