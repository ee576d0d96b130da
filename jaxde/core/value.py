"""What an evaluation yields, in a fixed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_LARGEST_JACOBIAN = 10**7


class Value(NamedTuple):
    f: Array
    ineq: Array
    eq: Array
    eq_tol: Array
    """One for each equality."""
    residuals: Array | None = None
    """If `f` is the sum of their squares."""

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
        """All that has a slope, along the last axis: the value, the inequalities, the equalities, the residuals."""
        return jnp.concatenate(jax.tree.leaves([self.f[..., None], self.ineq, self.eq, self.residuals]), axis=-1)

    def structure(self, dim: int) -> int:
        """How many residuals a descent can use: none under constraints, or if their Jacobian would be huge."""
        count = 0 if self.residuals is None or self.constraints else self.residuals.shape[-1]
        return count if max(count, dim) * dim <= _LARGEST_JACOBIAN else 0

    def plain(self) -> "Value":
        return self._replace(residuals=None)
