"""A function's derivatives along some directions, which is all that error bars are made from."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.objective.differentiation import NOT_DIFFERENTIABLE
from jaxde.objective.traced import Objective

_LEAST_SIZE = 1e-3  # of a side, for a variable that is near 0
_FIRST_DERIVATIVES = [partial(mode, has_aux=True) for mode in (jax.jacfwd, jax.jacrev)]
_SECOND_DERIVATIVES = (jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f)), lambda f: jax.jacrev(jax.jacrev(f)))


class Expansion(NamedTuple):
    """The last axes are for the directions."""

    value: Value
    slopes: Any
    """A row for the value, for each constraint and for each residual."""
    curvatures: Any
    """A matrix for the value and for each constraint. None if there are residuals, whose slopes are enough."""
    error: Any
    """How far the residuals' slopes, or else the value's curvature, may be off for reasons other than rounding."""

    @property
    def jacobian(self) -> Any:
        """The residuals' slopes."""
        return self.slopes[1 + self.value.form.constraints :]

    def data_count(self, xp: Any) -> Any:
        """How many residuals there are, less those that are masked to a constant 0."""
        return xp.sum((self.value.residuals != 0) | xp.any(self.jacobian != 0, axis=1))


Expand = Callable[[Any, Any], Expansion]
"""Takes a point, and a matrix whose columns are the directions."""


def off_bounds(space: Space, x: Array) -> Array:
    """A slope that is infinite on a bound, as a root's is at 0, would spoil all the others."""
    return jnp.where(space.is_integer | jnp.isnan(x), x, space.box.a_hair_inside().clip(x[None])[0])


def by_jax(objective: Objective, space: Space, x: Array, directions: Array) -> Expansion:
    def parts(steps: Array, at: Array = x) -> tuple[Array, Value]:
        value = objective(off_bounds(space, at) + directions @ steps)
        return value.parts, value

    def slopes_at(at: Array) -> Any:
        if found := _derivative(_FIRST_DERIVATIVES, partial(parts, at=at), zeros):
            return found
        raise TypeError("JAX cannot differentiate fun: pass jaxde.on_host(fun) to use differences")

    zeros = error = jnp.zeros_like(x)
    (slopes, value), curvatures = slopes_at(x), None
    if not value.form.residuals:
        curvatures = _derivative(_SECOND_DERIVATIVES, lambda steps: parts(steps)[0], zeros)
        if curvatures is None:  # as with diffrax's default adjoint
            curvatures, error = _from_slopes(lambda at: slopes_at(at)[0], space, x, directions)
    return Expansion(value, *jax.tree.map(lambda leaf: leaf.astype(x.dtype), (slopes, curvatures, error)))


def _derivative(modes: Sequence[Any], function: Callable[[Array], Any], x: Array) -> Any:
    """Differentiate `function` at `x` by the first mode that works, or return None."""
    for mode in modes:
        with contextlib.suppress(*NOT_DIFFERENTIABLE):
            return mode(function)(x)
    return None


def _from_slopes(slopes_at: Callable[[Array], Array], space: Space, x: Array, directions: Array) -> tuple[Array, Array]:
    """Curvatures by central differences of slopes, and how much the value's change if the steps are doubled."""
    side, (lower, upper) = sides(space, x, jnp), (space.box.lower, space.box.upper)
    sizes = jnp.minimum(jnp.maximum(jnp.abs(x), _LEAST_SIZE * jnp.where(side < jnp.inf, side, 1)), side)
    spans = jnp.cbrt(jnp.finfo(x.dtype).eps) / nonzero(
        jnp.max(jnp.abs(directions.T) / nonzero(sizes, jnp)[None], 1), jnp
    )
    steps = spans[:, None] * directions.T
    centres = jnp.clip(x[None], lower[None] + 2 * jnp.abs(steps), upper[None] - 2 * jnp.abs(steps))
    points = space.box.clip(jnp.concatenate([centres + times * steps for times in (1, -1, 2, -2)]))
    slopes = jax.vmap(slopes_at)(points).reshape(4, len(x), -1, len(x)).transpose(0, 2, 3, 1) / spans[None, None, None]
    near, far = (slopes[0] - slopes[1]) / 2, (slopes[2] - slopes[3]) / 4
    return (near + near.mT) / 2, jnp.abs(jnp.diagonal(near[0] - far[0]))


def lengths(matrix: Any, xp: Any) -> Any:
    """The length of each column, even where its squares would overflow."""
    largest = nonzero(xp.max(xp.abs(matrix), axis=0, initial=0), xp)
    return largest * xp.sqrt(xp.sum((matrix / largest[None]) ** 2, axis=0))


def nonzero(sizes: Any, xp: Any) -> Any:
    return xp.where(sizes > 0, sizes, 1)


def sides(space: Space, x: Any, xp: Any) -> Any:
    """How long each side of the box is. For a logarithm, how long it would be at the rate that holds at `x`."""
    is_log, (lower, upper) = xp.asarray(space.log or False), (space.box.lower, space.box.upper)
    decades = xp.log(xp.where(is_log, upper, 1)) - xp.log(xp.where(is_log, lower, 1))
    return xp.where(is_log, x * decades, upper - lower)
