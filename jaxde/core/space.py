"""The user's box, some of whose variables may be whole numbers."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.box import Box
from jaxde.core.pytree import pytree, static


@pytree
class Space:
    """Algorithms search real numbers, which are rounded on their way to the objective."""

    box: Box
    integer: tuple[bool, ...] | None = static(default=None)

    @property
    def whole(self) -> np.ndarray:
        """Which variables are integers."""
        return np.zeros(self.box.dim, bool) if self.integer is None else np.array(self.integer)

    @property
    def allowed(self) -> Box:
        """The box, with an integer's bounds moved in to whole numbers."""
        if self.integer is None:
            return self.box
        lower, upper = self.box.lower, self.box.upper
        return Box(jnp.where(self.whole, jnp.ceil(lower), lower), jnp.where(self.whole, jnp.floor(upper), upper))

    @property
    def searched(self) -> Box:
        """Half a step wider for an integer, so that its two ends are as likely as the rest."""
        if self.integer is None:
            return self.box
        margin = (0.5 * self.whole).astype(self.box.lower.dtype)
        return Box(self.allowed.lower - margin, self.allowed.upper + margin)

    def rounded(self, x: Array) -> Array:
        """What the objective sees for points of the searched box, of shape (n, D)."""
        if self.integer is None:
            return x
        nearest = self.allowed.clip(jnp.rint(x))
        return jnp.where(self.whole[None], jnp.where(nearest == 0, 0, nearest), x)  # never −0

    def holds(self, x: Array) -> Array:
        """Which coordinates the objective may see as they are."""
        return self.box.holds(x) & (self.rounded(x) == x)

    def vetted(self) -> tuple["Space", Array]:
        """A space that is safe for idle lanes whatever the bounds, and whether they were sound."""
        lower, upper = self.allowed.lower, self.allowed.upper
        sound = jnp.isfinite(lower) & jnp.isfinite(upper) & (lower <= upper)
        stand_in = jnp.where(jnp.isfinite(lower), lower, jnp.where(jnp.isfinite(upper), upper, 0))
        box = Box(jnp.where(sound, lower, stand_in), jnp.where(sound, upper, stand_in))
        return Space(box, self.integer), jnp.all(sound)
