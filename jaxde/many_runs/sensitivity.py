"""How a minimum moves with the objective's arrays and with the bounds, from the conditions that hold there (KKT).

Steps are in half sides and each constraint is divided by the length of its slope, so that no threshold has units.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxde.core.value import Value
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.missing_tangents import undefined_if
from jaxde.stages.descent.quadratic_program import Program, solve
from jaxde.user_problem.objective import evaluate
from jaxde_kernels.linear import length_of, or_one, product

# A bound or a constraint can hold the minimum only within this share of half a side.
_NEAR = 0.02

Arrays = dict[int, Array]


def is_given(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _jacobian(function: Callable[..., Array]) -> Callable[..., Array]:
    def either_way(*inputs: Any) -> Array:
        try:
            return jax.jacrev(function)(*inputs)
        except ValueError:  # a `while_loop`
            return jax.jacfwd(function)(*inputs)

    return either_way


def _is_singular(symmetric: Array) -> Array:
    sizes = jnp.abs(jnp.linalg.eigvalsh(lax.stop_gradient(symmetric)))
    return ~(jnp.min(sizes) > jnp.finfo(sizes.dtype).eps ** 0.75 * jnp.max(sizes))


class Holding(NamedTuple):
    """What holds a minimum."""

    sides: Array
    """For each constraint, 1 at its upper limit, −1 at an equality's lower one, and 0 if it is slack."""
    bounds: Array
    """The same for each variable."""
    is_loose: Array
    """Whether some limit is touched but bears no weight, so that the minimum moves one way and not the other."""


class Sensitivity:
    def __init__(self, cohort: Cohort, change: Cohort, cause: Array, x: Array) -> None:
        """For the minimum of one run, at `x`."""
        self._cause, self._task, self._x = cause, cohort.engine.task, x
        self._objective, self._layout, self._space = cohort.objective, cohort.engine.layout, cohort.engine.space
        reals = dataclasses.replace(self._space, integer=None)
        self._unit = or_one(
            (reals.searched_first or reals.searched).half_width[0] * reals.stretch(lax.stop_gradient(x))
        )
        self._arrays_change = {i: leaf for i, leaf in enumerate(jax.tree.leaves(change.objective)) if is_given(leaf)}
        self._arrays = {i: jnp.asarray(jax.tree.leaves(cohort.objective)[i]) for i in self._arrays_change}
        box = change.engine.space.box
        self._bounds_move = is_given(box.lower) or is_given(box.upper)
        self._bounds_change = [
            side if is_given(side) else jnp.zeros(side.shape, side.dtype) for side in (box.lower, box.upper)
        ]

    def _value(self, x: Array, arrays: Arrays) -> Value:
        leaves, tree = jax.tree.flatten(self._objective)
        objective = jax.tree.unflatten(tree, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
        return evaluate(objective, self._layout.unflatten(x), None).plain()

    def _parts(self, x: Array, arrays: Arrays) -> Array:
        return self._value(x, arrays).parts

    def _slopes(self, x: Array) -> Array:
        return (_jacobian(self._parts)(x, self._arrays) * self._unit[None]).astype(x.dtype)

    def _along_arrays(self, function: Callable[[Arrays], Array]) -> Array:
        return jnp.asarray(jax.jvp(function, (self._arrays,), (self._arrays_change,))[1])

    def _hessian(self, x: Array, weights: Array) -> tuple[Array, Callable[[Arrays], Array]]:
        """Of the parts' weighted sum; and that sum's gradient, as a function of the arrays."""
        slope = _jacobian(lambda x, arrays: product(self._parts(x, arrays), weights))
        hessian = _jacobian(slope)(x, self._arrays) * jnp.outer(self._unit, self._unit)
        return hessian.astype(x.dtype), lambda arrays: (slope(x, arrays) * self._unit).astype(x.dtype)

    def _holding(self, x: Array, slopes: Array, bends: Array) -> Holding:
        """The search ends near a limit rather than on it. It holds if a step downhill would cross it."""
        x, slopes, bends, value, box, unit = lax.stop_gradient(
            (x, slopes, bends, self._value(x, self._arrays), self._space.box, self._unit)
        )
        slopes, eps = jnp.where(self._space.whole[None], 0, slopes), jnp.finfo(x.dtype).eps
        lengths, count = or_one(length_of(slopes[1:])), self._task.constraints
        below, above = (jnp.where(self._space.whole, 0, end - x) / unit for end in (box.lower, box.upper))
        low = jnp.concatenate([jnp.full_like(value.ineq, -jnp.inf), -value.eq_tol - value.eq]) / lengths
        high = jnp.concatenate([-value.ineq, value.eq_tol - value.eq]) / lengths
        low, high = (jnp.clip(jnp.concatenate(ends), -4, 4).astype(x.dtype) for ends in ((low, below), (high, above)))
        if count:
            stiffness = or_one(jnp.maximum(jnp.max(jnp.abs(bends)), length_of(slopes[0]) / _NEAR))
            eye = jnp.eye(len(x), dtype=x.dtype)
            rows = jnp.concatenate([slopes[1:] / lengths[:, None], eye])
            pulls = solve(Program(eye, slopes[0] / stiffness, rows, low, high))[1]
        else:
            step = -slopes[0] / or_one(jnp.maximum(bends, jnp.abs(slopes[0]) / _NEAR))
            pulls = step - jnp.clip(step, low, high)
        is_touched = jnp.minimum(-low, high) < 4 * eps**0.5
        is_equality = jnp.arange(len(low), dtype=jnp.int32) - self._task.inequalities
        is_pinned = (is_equality >= 0) & (is_equality < self._task.equalities) | (low == high)
        is_loose = jnp.any(is_touched & ~is_pinned & (jnp.abs(pulls) < 4 * eps**0.5))
        sides = jnp.where(is_pinned & (pulls == 0), 1, jnp.sign(pulls))
        return Holding(sides[:count], sides[count:], is_loose)

    def _rows(self, slopes: Array, holding: Holding) -> tuple[Array, Array]:
        """The slopes of the constraints that hold, over the free variables and of length 1; and their old lengths."""
        lengths = lax.stop_gradient(or_one(length_of(jnp.where(self._space.whole[None], 0, slopes[1:]))))
        counts = (holding.sides != 0)[:, None] & (holding.bounds == 0)[None]
        return jnp.where(counts, slopes[1:] / lengths[:, None], 0), lengths

    def _weights(self, slopes: Array, holding: Holding) -> tuple[Array, Array]:
        """Of the parts in the Lagrangian, and whether the constraints that hold leave them open."""
        one = jnp.ones(1, slopes.dtype)
        if not self._task.constraints:
            return one, jnp.array(False)
        rows, lengths = self._rows(slopes, holding)
        gram = product(rows, rows.T) + jnp.diag(holding.sides == 0).astype(rows.dtype)
        is_open = _is_singular(gram)
        gram = jnp.where(is_open, jnp.eye(len(gram), dtype=gram.dtype), gram)
        pull = product(rows, jnp.where(holding.bounds == 0, slopes[0], 0))
        return jnp.concatenate([one, -jnp.linalg.solve(gram, pull) / lengths]), is_open

    def _carried(self, holding: Holding) -> Array:
        """How the variables move that a bound holds."""
        change = jnp.where(holding.bounds < 0, self._bounds_change[0], self._bounds_change[1])
        return jnp.where((holding.bounds != 0) & ~self._space.whole, change, 0) / self._unit

    def _parts_change(self, x: Array, slopes: Array, holding: Holding) -> Array:
        """With the free variables still. An equality is measured from the end of its tolerance that it is at."""

        def measured(arrays: Arrays) -> Array:
            value = self._value(x, arrays)
            return value._replace(eq=value.eq - holding.sides[len(value.ineq) :] * value.eq_tol).parts

        change = self._along_arrays(measured)
        return change + product(slopes, self._carried(holding)) if self._bounds_move else change

    def value_change(self, is_feasible: Array) -> Array:
        x = self._x
        if not self._task.constraints and not self._bounds_move:
            return undefined_if(~is_feasible, self._cause, self._along_arrays(lambda arrays: self._value(x, arrays).f))
        slopes = self._slopes(x)
        holding = self._holding(x, slopes, jnp.zeros_like(x))
        weights, is_open = self._weights(slopes, holding)
        change = product(jnp.where(weights != 0, self._parts_change(x, slopes, holding), 0), weights)
        return undefined_if(is_open | ~is_feasible, self._cause, change)

    def point_change(self, is_feasible: Array) -> Array:
        """The free variables move so that the Lagrangian's slopes stay 0, and the constraints that hold stay met."""
        x = self._x
        slopes, value_alone = self._slopes(x), jnp.eye(1 + self._task.constraints, dtype=x.dtype)[0]
        hessian, gradient = self._hessian(x, value_alone)
        holding = self._holding(x, slopes, jnp.diagonal(hessian))
        weights, is_open = self._weights(slopes, holding)
        hessian, gradient = self._hessian(x, weights) if self._task.constraints else (hessian, gradient)
        is_free, carried, (rows, lengths) = holding.bounds == 0, self._carried(holding), self._rows(slopes, holding)

        push = self._along_arrays(gradient) + (product(hessian, carried) if self._bounds_move else 0)
        drift = jnp.where(holding.sides != 0, self._parts_change(x, slopes, holding)[1:] / lengths, 0).astype(x.dtype)
        hessian = jnp.where(is_free[:, None] & is_free[None], hessian, 0)
        # Scaled to a diagonal of ones where it can be, so that only true degeneracy looks singular.
        bends = jnp.abs(lax.stop_gradient(jnp.diagonal(hessian)))
        widths = jnp.sqrt(jnp.where(bends > 0, bends, or_one(jnp.max(jnp.abs(lax.stop_gradient(hessian))))))
        rows = rows / widths[None]
        heights = lax.stop_gradient(or_one(length_of(rows)))
        hessian, rows = hessian / jnp.outer(widths, widths), rows / heights[:, None]
        is_idle = jnp.concatenate([~is_free, holding.sides == 0])
        system = jnp.block([[hessian, rows.T], [rows, jnp.zeros((len(rows),) * 2, x.dtype)]])
        system += jnp.diag(is_idle).astype(x.dtype)
        is_undefined = _is_singular(system) | is_open | holding.is_loose | ~is_feasible
        system = jnp.where(is_undefined, jnp.eye(len(system), dtype=x.dtype), system)
        moves = jnp.linalg.solve(system, -jnp.concatenate([jnp.where(is_free, push, 0) / widths, drift / heights]))
        return undefined_if(
            is_undefined, self._cause, jnp.where(is_free, moves[: len(x)] / widths, carried) * self._unit
        )
