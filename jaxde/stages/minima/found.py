"""The distinct local minima that a run has confirmed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.box import Box
from jaxde_kernels.masked import take


class Found(NamedTuple):
    """The best so many, best first. A vacant row has the value inf."""

    x: Array
    f: Array

    def distances(self, x: Array, box: Box) -> Array:
        """The distance from `x` to each minimum, in half sides along the axis on which they differ most."""
        gaps = jnp.max(jnp.abs(box.centred(self.x) - box.centred(x[None])), axis=1)
        return jnp.where(self.f < jnp.inf, gaps, jnp.inf)

    def with_minimum(self, x: Array, f: Array, instead_of: Array) -> "Found":
        """Insert a minimum at its rank, if it is better than the one in the row `instead_of`, which leaves."""
        rows, rank = jnp.arange(len(self.f), dtype=jnp.int32), jnp.sum(self.f <= f, dtype=jnp.int32)
        sources = jnp.where((rows > rank) & (rows <= instead_of), rows - 1, rows)
        is_new = (rows == rank) & (rank <= instead_of)
        return Found(
            jnp.where(is_new[:, None], x[None], take(self.x, sources)), jnp.where(is_new, f, take(self.f, sources))
        )
