"""The region that algorithms search, in flat coordinates."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree


@pytree
class Box:
    """Finite bounds of shape (D,). The methods take points of shape (n, D)."""

    lower: Array
    upper: Array

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def half_width(self) -> Array:
        """Half of each side, as a whole one may overflow. Of shape (1, D)."""
        return (0.5 * self.upper - 0.5 * self.lower)[None]

    def at(self, shares: Array) -> Array:
        """The points that lie these shares of the way across each side."""
        return self.lower[None] * (1 - shares) + self.upper[None] * shares

    def centred(self, x: Array) -> Array:
        """Points measured from the centre in half sides, so that the box is ±1."""
        centre = (0.5 * self.lower + 0.5 * self.upper)[None]
        return (x - centre) / jnp.where(self.half_width > 0, self.half_width, 1)

    def uncentred(self, z: Array) -> Array:
        return (0.5 * self.lower + 0.5 * self.upper)[None] + z * self.half_width

    def a_hair_inside(self) -> "Box":
        """Moved in by a rounding error, on the sides that have room for that."""
        eps, half = jnp.finfo(self.lower.dtype).eps, self.half_width[0]
        low, high = (eps * jnp.maximum(jnp.abs(end), eps * half) for end in (self.lower, self.upper))
        has_room = half > low + high
        return Box(
            jnp.where(has_room, self.lower + low, self.lower), jnp.where(has_room, self.upper - high, self.upper)
        )

    def holds(self, x: Array) -> Array:
        """Which coordinates are inside. NaN is not."""
        return (x >= self.lower[None]) & (x <= self.upper[None])

    def clip(self, x: Array) -> Array:
        """The nearest points inside. NaN goes to the lower bound."""
        lower, upper = self.lower[None], self.upper[None]
        return jnp.where(x > upper, upper, jnp.where(x >= lower, x, lower))
