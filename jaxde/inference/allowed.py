"""The points that the data allow, and what the searches among them minimise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.constrained import Constrained
from jaxde.core.pytree import pytree
from jaxde.core.residuals import Residuals
from jaxde.core.space import Space
from jaxde.core.value import Value

_PROBES, _WAY_OF_PROBES, _ROUNDING_ERRORS = 3, 0.01, 8


class Seen(NamedTuple):
    """A point, or several."""

    x: Array
    quantities: Array
    """The quantities, and last the rise of the misfit, which is 0 at the fit and 1 at the limit."""


def probes(x: Array, space: Space) -> Array:
    """The fit, two points that differ from it only by rounding, and a few that lie a short way off."""
    signs = np.stack([np.ones(len(x)), np.resize([1, -1], len(x))]).astype(x.dtype)
    rounded = space.box.clip(x[None] * (1 + _ROUNDING_ERRORS * jnp.finfo(x.dtype).eps * signs))
    at, far = space.coordinates(x[None]), space.coordinates(space.fixed_sample(_PROBES))
    return jnp.concatenate([x[None], space.rounded(rounded), space.seen(at + _WAY_OF_PROBES * (far - at), at[:0])])


@pytree
class Allowed:
    """The points whose value is at most `room` above the fit's."""

    space: Space
    fit: Seen
    least: Array
    room: Array
    rounding: Array
    """The rounding error of the value."""
    scales: Array
    """A first guess at how far each quantity may go."""

    @staticmethod
    def of(x: Array, space: Space, values: Value, quantities: Array, level: float, absolute: bool) -> "Allowed":
        """Takes what the `probes` gave. The limit is F-based if the residuals must show how large their noise is."""
        from scipy import special  # slow to import

        least, eps = values.f[0], _ROUNDING_ERRORS * jnp.finfo(values.f.dtype).eps
        room = special.chdtri(1, 1 - level) / (1 if values.form.residuals else 2)
        if values.residuals is not None and not absolute:
            count = jnp.sum(jnp.any(values.residuals != 0, axis=0))  # masked ones are no data
            freedom = (count - jnp.sum(space.box.lower < space.box.upper) + values.form.equalities).astype(least.dtype)
            tabled = np.append(1e9, np.arange(300, 0, -1))
            quantile = jnp.interp(1 / freedom, 1 / tabled, special.fdtri(1, tabled, level)).astype(least.dtype)
            room = jnp.where(freedom > 0, least * quantile / freedom, jnp.inf)
        room = jnp.maximum(jnp.asarray(room, least.dtype), jnp.finfo(least.dtype).tiny ** 0.5)
        rises = jnp.nan_to_num(jnp.abs(values.f - least), posinf=0)
        moves = jnp.abs(quantities - quantities[:1]) / jnp.sqrt(jnp.maximum(rises / room, 1))[:, None]
        scales = jnp.append(jnp.max(jnp.nan_to_num(moves[-_PROBES:], posinf=0), axis=0), 1).astype(x.dtype)
        fit, rounding = Seen(x, jnp.append(quantities[0], 0)), jnp.max(rises[:-_PROBES]) + eps * jnp.abs(least)
        return Allowed(space, fit, least, room, rounding, jnp.where(scales > 0, scales, 1))

    @property
    def bounds(self) -> Array:
        """A row of the lower ones and a row of the upper ones, as they are searched."""
        return self.space.coordinates(jnp.stack([self.space.allowed.lower, self.space.allowed.upper]))

    def seen(self, x: Array, value: Value, quantities: Array) -> Seen:
        return Seen(x, self._with_rise(value, quantities))

    def _with_rise(self, value: Value, quantities: Array) -> Array:
        return jnp.append(quantities, ((value.f - self.least) / self.room).astype(quantities.dtype))

    def way(self, quantities: Array, weights: Array) -> Array:
        """How far a point has come from the fit, towards the end that has these weights."""
        return jnp.sum(jnp.where(weights == 0, 0, weights * (self.fit.quantities - quantities)))

    def farthest(self, value: Value, quantities: Array, weights: Array) -> Constrained:
        """The problem whose answer is an end. A root keeps its constraint about linear far away."""
        rise = (quantities := self._with_rise(value, quantities))[-1]
        excess = jnp.where(rise > 0, jnp.sqrt(1 + 3 * jnp.maximum(rise, 0)) - 2, 1.5 * rise - 1)
        return Constrained(-self.way(quantities, weights), ineq=jnp.append(excess, _as_inequalities(value)))

    def pulled(self, value: Value, quantities: Array, weights: Array, anchor: Array, give: Array) -> Constrained:
        """The fit with a spring from its quantity to `anchor`, whose answer is a point of the quantity's profile."""
        quantities = self._with_rise(value, quantities)
        stretch = jnp.where(weights[-1] == 0, (self.way(quantities, weights) - anchor) / give, 0)
        misfit: Any = (value.f - self.least) / self.room + stretch**2
        if value.residuals is not None:
            misfit = Residuals(jnp.append(value.residuals / jnp.sqrt(self.room), stretch))
        return Constrained(misfit, ineq=_as_inequalities(value))


def _as_inequalities(value: Value) -> Array:
    """The fit has checked the equalities' tolerances already."""
    return jnp.concatenate(jax.tree.leaves([value.ineq, value.eq - value.eq_tol, -value.eq - value.eq_tol]))
