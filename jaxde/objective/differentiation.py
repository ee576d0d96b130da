"""The modes in which to take an objective's derivatives, and what each counts as."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree
from jaxde.core.value import Form, Value
from jaxde.objective.trace import Trace

NOT_DIFFERENTIABLE = (RuntimeError, TypeError, ValueError)
"""What JAX and its libraries raise when they trace a derivative that does not exist."""


class Mode(NamedTuple):
    cost: int
    """The evaluations it counts as: one for the value, one for each forward pass, and two for each reverse pass."""
    is_forward: bool
    has_residuals: bool

    def differentiated(self, layout: Layout, function: tuple[list[Any], Trace], x: PyTree) -> tuple[Value, Array]:
        arrays, trace = function

        def parts(flat: Array) -> tuple[Array, Value]:
            value = trace(arrays, (layout.unflatten(flat), None))
            return (value if self.has_residuals else value.plain()).parts, value

        jacobian = jax.jacfwd if self.is_forward else jax.jacrev
        jacobian, value = jacobian(parts, has_aux=True)(layout.flatten(jax.tree.leaves(x)))
        return value, jacobian


def modes(form: Form, dim: int) -> list[Mode]:
    """The best first. The residuals' Jacobian is worth its price, unless that is a reverse pass for each of many."""
    residuals = form.usable(dim).residuals
    forward, reverse = Mode(1 + dim, True, residuals > 0), Mode(3 + 2 * form.constraints, False, False)
    if not residuals:
        return sorted([forward, reverse])
    return [*sorted([forward, *[Mode(3 + 2 * residuals, False, True)] * (residuals <= dim)]), reverse]
