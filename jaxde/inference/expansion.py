"""A function's derivatives along some directions, which is all that error bars are made from."""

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
    def parts(steps: Array) -> tuple[Array, Value]:
        value = objective(off_bounds(space, x) + directions @ steps)
        return value.parts, value

    zeros = jnp.zeros_like(x)
    slopes, value = _derivative([partial(mode, has_aux=True) for mode in (jax.jacfwd, jax.jacrev)], parts, zeros)
    curvatures = (
        None if value.form.residuals else _derivative(_SECOND_DERIVATIVES, lambda steps: parts(steps)[0], zeros)
    )
    return Expansion(value, *jax.tree.map(lambda leaf: leaf.astype(x.dtype), (slopes, curvatures, zeros)))


def _derivative(modes: Sequence[Any], function: Callable[[Array], Any], x: Array) -> Any:
    """Differentiate `function` at `x` by the first mode that works."""
    errors = []
    for mode in modes:
        try:
            return mode(function)(x)
        except NOT_DIFFERENTIABLE as error:
            errors.append(error)
    raise TypeError(
        f"JAX cannot take the derivatives that this needs: {errors[0]} Pass jaxde.on_host(fun) to use differences."
    ) from errors[0]


def lengths(matrix: Any, xp: Any) -> Any:
    """Of its columns, even where their squares would overflow."""
    largest = nonzero(xp.max(xp.abs(matrix), axis=0, initial=0), xp)
    return largest * xp.sqrt(xp.sum((matrix / largest[None]) ** 2, axis=0))


def nonzero(sizes: Any, xp: Any) -> Any:
    return xp.where(sizes > 0, sizes, 1)


def sides(space: Space, x: Any, xp: Any) -> Any:
    """How long each side of the box is. For a logarithm, how long it would be at the rate that holds at `x`."""
    is_log, (lower, upper) = xp.asarray(space.log or False), (space.box.lower, space.box.upper)
    decades = xp.log(xp.where(is_log, upper, 1)) - xp.log(xp.where(is_log, lower, 1))
    return xp.where(is_log, x * decades, upper - lower)
