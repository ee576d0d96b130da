"""The least of a model within the trust region, the box and the model's own constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.value import Form
from jaxde.stages.descent.quadratic_program import QuadraticProgram, solve
from jaxde.stages.trust_region.process import Process
from jaxde_kernels.lanes import select
from jaxde_kernels.limits import finite
from jaxde_kernels.linear import length_of, or_one, product

_TURNS, _LATE_SHARE, _FAR = 4, 0.25, 100


class Model(NamedTuple):
    """A model of several outputs: the residuals, or else the value and the constraints."""

    form: Form
    process: Process
    units: Array
    """The unit of each output. All other fields are measured in them."""
    values: Array
    """The outputs' changes from the centre to each known point."""
    loads: Array
    base: Array
    """The outputs at the centre."""
    tolerances: Array
    multipliers: Array
    """The constraints' multipliers at the last step."""

    @property
    def scales(self) -> Array:
        """How much each output varies, beside what the process's weights say."""
        squares = jnp.maximum(jnp.sum(self.loads * self.values, axis=0), 0)
        return jnp.sqrt(squares / jnp.maximum(self.process.size - 1, 1))

    def changes(self, z: Array) -> tuple[Array, Array]:
        """The changes of the outputs from the centre to `z`, and their slopes there."""
        slopes, shared = jax.jacfwd(lambda z: (self.process.covariances(z),) * 2, has_aux=True)(z)
        return product(shared, self.loads), product(self.loads.T, slopes)

    def pulls(self, changes: Array, multipliers: Array) -> Array:
        """The slope of the Lagrangian in each output."""
        return 2 * (self.base + changes) if self.form.residuals else jnp.append(1, multipliers).astype(changes.dtype)

    def curvature(self) -> "Curvature":
        changes, slopes = self.changes(jnp.zeros_like(self.process.points[0]))
        hessian = self.process.hessian(product(self.loads, self.pulls(changes, self.multipliers)))
        sizes, turn = jnp.linalg.eigh(
            finite(hessian + 2 * product(slopes.T, slopes) if self.form.residuals else hessian)
        )
        return Curvature(jnp.abs(sizes), turn, length_of(product(self.pulls(changes, 0 * self.multipliers), slopes)))


class Curvature(NamedTuple):
    """The eigenvalues of the Lagrangian's Hessian at the centre, without their signs, and its eigenvectors."""

    sizes: Array
    turn: Array
    """Has a column for each size."""
    slope: Array
    """The length of the value's gradient, to compare the sizes with."""


class Walls(NamedTuple):
    """Linear limits on a step: each of the unit rows, times the step, must lie between `low` and `high`."""

    rows: Array
    low: Array
    high: Array

    def joined(self, others: "Walls") -> "Walls":
        return Walls(*map(jnp.concatenate, zip(self, others, strict=True)))


class _Iterate(NamedTuple):
    z: Array
    multipliers: Array
    """The constraints' multipliers."""
    push: Array
    """What the walls and the constraints add to the slope."""


def _damping(curvatures: Array, slope: Array) -> Array:
    """What must be added to the curvatures for Newton's step to be no longer than 1."""
    least = jnp.finfo(slope.dtype).eps ** 0.6 * (jnp.max(curvatures) + length_of(slope))
    damping = jnp.maximum(jnp.max(jnp.abs(slope) - curvatures), least)
    for _ in range(3):
        squares = (slope / (curvatures + damping)) ** 2
        length = jnp.sqrt(jnp.sum(squares))
        damping += jnp.maximum(finite((length - 1) * length**2 / jnp.sum(squares / (curvatures + damping))), 0)
    return damping


def _linearised(model: Model, z: Array) -> tuple[Walls, Array]:
    """The constraints as walls, each moved in by the model's deviation at `z`, and their slopes' lengths."""
    (changes, slopes), form = model.changes(z), model.form
    sizes, margins = or_one(length_of(slopes[1:])), model.process.deviation(z) * model.scales[1:]
    heights = (model.base + changes - product(slopes, z))[1:]
    is_equality = np.arange(form.constraints) >= form.inequalities
    allowed = jnp.where(is_equality, jnp.maximum(0.99 * model.tolerances - margins, 0), -margins)
    low, high = jnp.where(is_equality, (-allowed - heights) / sizes, -jnp.inf), (allowed - heights) / sizes
    return Walls(slopes[1:] / sizes[:, None], jnp.clip(low, -_FAR, 2), jnp.clip(high, -2, _FAR)), sizes


def least_within(
    model: Model, curvature: Curvature, tilt: Array, walls: Walls, held: Callable[[Walls, Array], Walls] | None
) -> tuple[Array, Array]:
    """The step and the constraints' multipliers, by a few quadratic programs, for the model plus a linear `tilt`.

    With integers, `held` gives the later programs walls that fix those at the whole numbers nearest to the step so far.
    """
    count, (curvatures, turn, _) = model.form.constraints, curvature

    def improved(number: Array, at: _Iterate) -> _Iterate:
        (changes, slopes), is_late = model.changes(at.z), number >= _TURNS // 2
        slope = tilt + product(model.pulls(changes, jnp.zeros_like(at.multipliers)), slopes)
        slope, sizes = product(slope, turn) - curvatures * product(at.z, turn), at.multipliers
        limits = select(is_late, held(walls, at.z), walls) if held else walls
        if count:
            own, sizes = _linearised(model, at.z)
            limits = own.joined(limits)
        rows, damped = product(limits.rows, turn), curvatures + _damping(curvatures, slope + at.push)
        step, pushes = solve(QuadraticProgram(jnp.diag(damped), slope, rows, limits.low, limits.high))
        z = product(turn, step) / jnp.where(is_late & bool(held), 1, jnp.maximum(length_of(step), 1))
        if not (count or held):  # whole steps would swing about a minimum that is sharper than the quadratic
            z = at.z + jnp.where(is_late, _LATE_SHARE, 1) * (z - at.z)
        return select(jnp.all(jnp.isfinite(z)), _Iterate(z, pushes[:count] / sizes, product(pushes, rows)), at)

    start = _Iterate(0 * tilt, jnp.zeros(count, tilt.dtype) * tilt[0], 0 * tilt)
    return lax.fori_loop(jnp.int32(0), jnp.int32(_TURNS), improved, start)[:2]
