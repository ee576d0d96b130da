"""How good a point is."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxde.core.pytree import pytree
from jaxde_kernels.masked import masked_argsort

# Small enough that a generation's gains add up without overflowing.
_GAIN_UNIT = 2.0**-16


@pytree
class Fitness:
    """Objective values, lower being better. A failed evaluation is +inf, and never NaN."""

    f: Array

    @staticmethod
    def of(values: Array) -> "Fitness":
        return Fitness(jnp.where(jnp.isfinite(values), values, jnp.inf))

    @staticmethod
    def worst(shape: tuple[int, ...], dtype: DTypeLike) -> "Fitness":
        return Fitness(jnp.full(shape, jnp.inf, dtype))

    @property
    def failed(self) -> Array:
        return self.f == jnp.inf

    def beats(self, other: "Fitness") -> Array:
        return self.f < other.f

    def gain_over(self, parent: "Fitness") -> Array:
        """How much better than `parent`, up to a constant factor, given that it is no worse."""
        return _GAIN_UNIT * parent.f - _GAIN_UNIT * self.f

    def order(self, mask: Array, best: "Fitness") -> Array:
        """Positions from best to worst, with those outside the mask last. None may beat `best`."""
        return masked_argsort(self.f, mask, floor=best.f)

    def reaches(self, target: Array) -> Array:
        return ~self.failed & (self.f <= target)

    def argbest(self, mask: Array) -> Array:
        """The first position of the best among those in the mask."""
        return lax.argmin(jnp.where(mask, self.f, jnp.inf), 0, jnp.int32)

    def best(self, mask: Array) -> "Fitness":
        """The best among those in the mask."""
        return Fitness(jnp.min(jnp.where(mask, self.f, jnp.inf)))
