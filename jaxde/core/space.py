"""The user's box, and how the numbers that algorithms search stand for its points."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.box import Box
from jaxde.core.pytree import pytree, static
from jaxde_kernels.lanes import select
from jaxde_kernels.limits import largest


@pytree
class Space:
    """Algorithms search real numbers. On the way to the objective, some are exponentiated and some are rounded.

    The methods take points of shape (n, D).
    """

    box: Box
    integer: tuple[bool, ...] | None = static(default=None)
    log: tuple[bool, ...] | None = static(default=None)
    labels: tuple[bool, ...] | None = static(default=None)
    """Which of the integers have no order."""
    home: Box | None = None
    """Where to look first, if not everywhere."""

    @property
    def is_integer(self) -> np.ndarray:
        """Which variables are integers."""
        return np.zeros(self.box.dim, bool) if self.integer is None else np.array(self.integer)

    @property
    def allowed(self) -> Box:
        """The box, with an integer's bounds moved in to whole numbers."""
        if self.integer is None:
            return self.box
        lower, upper = self.box.lower, self.box.upper
        return Box(
            jnp.where(self.is_integer, jnp.ceil(lower), lower), jnp.where(self.is_integer, jnp.floor(upper), upper)
        )

    @property
    def searched(self) -> Box:
        """Half a step wider for an integer, so that its two ends are as likely as the rest."""
        lower, upper = self.allowed.lower, self.allowed.upper
        if self.integer is not None:
            margin = (0.5 * self.is_integer).astype(lower.dtype)
            lower, upper = lower - margin, upper + margin
        return Box(self.coordinates(lower), self.coordinates(upper))

    @property
    def searched_first(self) -> Box | None:
        return self.home and Space(self.home, self.integer, self.log).searched

    def coordinates(self, x: Array) -> Array:
        """What algorithms search, for a point or points in the user's units."""
        return x if self.log is None else jnp.where(self._is_log(x), jnp.log(jnp.where(self._is_log(x), x, 1)), x)

    def seen(self, coordinates: Array, x0: Array) -> Array:
        """What the objective gets. The bounds and `x0` come back from their logarithms to the last digit."""
        if self.log is None:
            return self.rounded(coordinates)
        known, is_log = jnp.concatenate([self.box.lower[None], self.box.upper[None], x0]), self._is_log(coordinates)
        exact = jnp.max(jnp.where(coordinates[:, None] == self.coordinates(known)[None], known[None], 0), axis=1)
        powers = jnp.where(exact > 0, exact, jnp.exp(jnp.where(is_log, coordinates, 0)))
        return self.rounded(self.box.clip(jnp.where(is_log, powers, coordinates)))

    def at(self, shares: Array) -> Array:
        """The points that lie these shares of the way across the box that is searched first."""
        space = self.vetted()[0]
        box = space.searched_first or space.searched
        return space.seen(box.clip(box.at(shares)), shares[:0])

    def fixed_sample(self, count: int) -> Array:
        """Points that are spread at random, but are the same in every call."""
        shares = np.random.RandomState(0).uniform(size=(count, self.box.dim))
        return self.at(shares.astype(self.box.lower.dtype))  # type: ignore[arg-type]

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Give each coordinate as a share of its side in the first box, or 0 if it is fixed. NumPy only."""
        box = self.home or self.box
        halves = np.vstack([box.lower, box.upper, x]).astype(float) / 2
        np.log(halves, out=halves, where=self._is_log(halves) & (halves > 0))
        return (halves[2:] - halves[0]) / np.where(halves[1] > halves[0], halves[1] - halves[0], np.inf)

    def stretch(self, x: Array) -> Array:
        """How fast each variable changes with its coordinate."""
        return jnp.ones_like(x) if self.log is None else jnp.where(self._is_log(x), x, 1)

    def whole_steps(self, x: Array) -> Array:
        """How far each coordinate of one point moves if its variable grows by 1."""
        return jnp.ones_like(x) if self.log is None else jnp.where(self._is_log(x), jnp.log1p(1 / x), 1)

    def _is_log(self, like: Array | np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.array(self.log or False), like.shape)

    def rounded(self, x: Array) -> Array:
        if self.integer is None:
            return x
        nearest = self.allowed.clip(jnp.rint(x))
        return jnp.where(self.is_integer[None], jnp.where(nearest == 0, 0, nearest), x)  # never −0

    def holds(self, x: Array) -> Array:
        """Which coordinates the objective may see as they are."""
        return self.box.holds(x) & (self.rounded(x) == x)

    def vetted(self) -> tuple["Space", Array]:
        """A space that is safe for idle lanes whatever the bounds, and whether they were sound."""
        lower, upper = self.allowed.lower, self.allowed.upper
        if self.home is not None:  # what stands for an infinite bound may be more than this device can hold
            far = largest(lower.dtype) / 4
            lower, upper = jnp.where(lower == -jnp.inf, -far, lower), jnp.where(upper == jnp.inf, far, upper)
        sound = jnp.isfinite(lower) & jnp.isfinite(upper) & (lower <= upper)
        stand_in = jnp.where(jnp.isfinite(lower), lower, jnp.where(jnp.isfinite(upper), upper, 0))
        if self.log is not None:
            sound &= ~self._is_log(lower) | (self.box.lower > 0)
            stand_in = jnp.where(self._is_log(lower) & ~sound, jnp.where(upper > 0, upper, 1), stand_in)
            stand_in = jnp.where(jnp.isfinite(stand_in), stand_in, 1)
        box = Box(jnp.where(sound, lower, stand_in), jnp.where(sound, upper, stand_in))
        if self.home is not None:
            sound &= self.home.lower <= self.home.upper
        return dataclasses.replace(self, box=box, home=self.home and select(sound, self.home, box)), jnp.all(sound)
