"""What an evaluation yields, in a fixed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Value(NamedTuple):
    f: Array
    ineq: Array
    eq: Array
    eq_tol: Array
    """One for each equality."""

    @property
    def constraints(self) -> int:
        return self.ineq.shape[-1] + self.eq.shape[-1]

    @property
    def excess(self) -> Array:
        """How far each constraint is broken, as CEC 2017 counts it. NaN or inf where it has failed."""
        size = jnp.abs(self.eq)
        is_met = (size <= self.eq_tol) & (size < jnp.inf)
        return jnp.concatenate([jnp.maximum(self.ineq, 0), jnp.where(is_met, 0, size)], axis=-1)

    @property
    def parts(self) -> Array:
        """All that has a slope, along the last axis: the value, the inequalities, the equalities."""
        return jnp.concatenate([self.f[..., None], self.ineq, self.eq], axis=-1)
