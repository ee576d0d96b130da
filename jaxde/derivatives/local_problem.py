"""The problem near a minimum: its derivatives, and the lengths by which nearness is judged there."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.pytree import pytree
from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.objective.differentiation import NOT_DIFFERENTIABLE
from jaxde.objective.traced import Objective
from jaxde_kernels.linear import or_one, product

Params = dict[int, Array]
"""The objective's arrays that are being differentiated, by their places among its leaves."""


def jacobian_of(function: Callable[..., Array], argnums: Any = 0, forward_first: bool = False) -> Callable[..., Any]:
    """Differentiate by one mode, or by the other where that fails, as reverse mode does on a `while_loop`."""
    first, second = (jax.jacfwd, jax.jacrev) if forward_first else (jax.jacrev, jax.jacfwd)

    def either_mode(*inputs: Any) -> Any:
        try:
            return first(function, argnums)(*inputs)
        except NOT_DIFFERENTIABLE:
            return second(function, argnums)(*inputs)

    return either_mode


@pytree
class LocalProblem:
    """A problem and the point `x`, of shape (D,), at which one run ended.

    The "parts" of a value are the objective and then the m constraints, inequalities first.
    """

    objective: Objective
    space: Space
    params: Params
    x: Array

    def value(self, x: Array, params: Params) -> Value:
        leaves, tree = jax.tree.flatten(self.objective)
        objective = jax.tree.unflatten(tree, [params.get(i, leaf) for i, leaf in enumerate(leaves)])
        return objective(x).plain()

    def jacobian(self) -> Array:
        """The parts' derivatives at `x` per `unit`, of shape (1 + m, D), and 0 for integers."""
        jacobian = jacobian_of(lambda x: self.value(x, self.params).parts)(self.x)
        return jnp.where(self.space.is_integer[None], 0, jacobian * self.unit[None]).astype(self.x.dtype)

    def lagrangian_gradient(self, x: Array, params: Params, weights: Array) -> Array:
        """The gradient per `unit` of the parts' weighted sum. The weights are 1 and then the multipliers."""
        gradient = jacobian_of(lambda x: product(self.value(x, params).parts, weights))(x)
        return (gradient * self.unit).astype(x.dtype)

    @property
    def unit(self) -> Array:
        """The length in which each variable's steps are measured: half its side, unless that dwarfs the point."""
        x, half_width = lax.stop_gradient(self.x), self._half_width
        largest = jnp.max(jnp.where(self.space.is_integer, 0, jnp.abs(x)))
        return or_one(jnp.minimum(half_width, 100 * jnp.maximum(largest, 1)) * self._stretch)

    @property
    def typical_size(self) -> Array:
        """The size to assume for a variable near 0: 1, or half its side if that is less."""
        return jnp.minimum(self._half_width, 1) * self._stretch

    @property
    def magnitude(self) -> Array:
        """The size that each variable's rounding errors are relative to."""
        return jnp.maximum(jnp.abs(lax.stop_gradient(self.x)), self.typical_size)

    @property
    def _stretch(self) -> Array:
        return self.space.stretch(lax.stop_gradient(self.x))

    @property
    def _half_width(self) -> Array:
        """Half of each side as it is searched. The box that `spread` gives is widened to reach `x`."""
        reals, x = lax.stop_gradient((dataclasses.replace(self.space, integer=None), self.x))
        box = reals.searched_first or reals.searched
        return jnp.maximum(box.half_width[0], jnp.abs(reals.coordinates(x) - (0.5 * box.lower + 0.5 * box.upper)))

    def just_inside(self) -> "LocalProblem":
        """Move `x` a rounding error off any bound, where `abs` or `relu` might give the slope of the outside."""
        x, box, eps = lax.stop_gradient(self.x), self.space.box, jnp.finfo(self.x.dtype).eps
        inward = jnp.where(self.space.is_integer, 0, (x == box.lower).astype(x.dtype) - (x == box.upper))
        return dataclasses.replace(self, x=self.x + inward * eps * jnp.maximum(jnp.abs(x), eps * self.typical_size))
