"""The evaluated points that lie nearest to a centre, and the model that is fitted to them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxde.core.value import Form
from jaxde.stages.trust_region.process import Process
from jaxde.stages.trust_region.step import Model, Walls
from jaxde_kernels.limits import finite
from jaxde_kernels.linear import length_of, or_one, product
from jaxde_kernels.masked import take

_FARTHEST, _NEAR = 1e3, 3  # in radii
_RIDGE = 0.1


class Frame(NamedTuple):
    """An ellipsoid. Offsets in it are measured so that it is the unit ball."""

    centre: Array
    shape: Array
    """Turns an offset into half sides."""
    inverse: Array
    half_sides: Array

    def _in_half_sides(self, x: Array) -> Array:
        return (0.5 * x - 0.5 * self.centre[None]) / or_one(self.half_sides) * 2

    def offsets(self, x: Array) -> Array:
        return product(self._in_half_sides(x), self.inverse.T)

    def points(self, offsets: Array) -> Array:
        return self.centre[None] + product(offsets, self.shape.T) * self.half_sides

    @property
    def reach(self) -> Array:
        """How far the ellipsoid extends along each variable, in half sides."""
        return length_of(self.shape)

    @property
    def axes(self) -> Array:
        """A unit row for each variable, along which it changes."""
        return self.shape / self.reach[:, None]

    def heights(self, x: Array) -> Array:
        """How far points lie along the `axes`."""
        return self._in_half_sides(x) / self.reach[None]


class Sample(NamedTuple):
    """The centre comes first, and the others in the order of their distance."""

    x: Array
    outputs: Array
    is_filled: Array
    is_sound: Array
    is_own: Array
    """Whether the point is sound and from this start of the search, so that it may be the centre."""

    def joined(self, others: "Sample") -> "Sample":
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), self, others)

    def only(self, is_kept: Array) -> "Sample":
        return Sample(self.x, self.outputs, *(flags & is_kept for flags in self[2:]))

    def nearest(self, count: int, centre: Array, frame: Frame) -> "Sample":
        """Keep the `count` points that lie nearest to the one whose number is `centre`."""
        distances = finite(length_of(frame._replace(centre=take(self.x, centre)).offsets(self.x)))
        order = jnp.argsort(jnp.where(self.is_filled, distances, jnp.inf).at[centre].set(-1), dtype=jnp.int32)
        return jax.tree.map(lambda rows: take(rows, order[:count]), self)

    def model(self, form: Form, frame: Frame, weights: Array, tolerances: Array, multipliers: Array) -> Model:
        """Fit the model. Each output is measured in a unit of its own, but residuals share one."""
        z, kind = frame.offsets(self.x), self.x.dtype
        is_used = self.is_sound & (length_of(z) < _FARTHEST)
        process = Process.at(z, is_used, frame.axes, weights)
        changes = jnp.where(is_used[:, None], finite(self.outputs - self.outputs[:1]), 0)
        units = length_of((changes / process.spreads[:, None]).T)
        units = or_one(jnp.broadcast_to(length_of(units), units.shape) if form.residuals else units)
        values = (changes / units[None]).astype(kind)
        own = units[1 : 1 + form.constraints]
        rest = (
            finite(it.astype(kind)) for it in (self.outputs[0] / units, tolerances / own, multipliers * own / units[0])
        )
        return Model(form, process, units, values, product(process.inverse, values), *rest)

    def wall_against_failures(self, frame: Frame) -> Walls:
        """A wall that faces from the sound points nearby to the failed ones, halfway to the nearest of those."""
        z = finite(frame.offsets(self.x))
        lengths = length_of(z)
        is_near = self.is_filled & (lengths > 0) & (lengths < _NEAR)
        has_failed, ways = is_near & ~self.is_sound, z / or_one(lengths)[:, None]
        ways, signs = jnp.where(is_near[:, None], ways, 0), jnp.where(has_failed, 1, -1).astype(z.dtype)
        moments = product(ways.T, ways) + _RIDGE * jnp.eye(z.shape[1], dtype=z.dtype)
        normal = cho_solve((lax.linalg.cholesky(moments, symmetrize_input=False), True), product(signs, ways))
        normal /= or_one(length_of(normal))
        heights = product(z, normal)
        high = jnp.min(jnp.where(has_failed & (heights > 0), heights / 2, _NEAR), keepdims=True)
        return Walls(normal[None], jnp.full_like(high, -_NEAR), high)
