"""What an evaluation yields, in a fixed form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LARGEST_JACOBIAN = 10**7


class Form(NamedTuple):
    """How many constraints and residuals come with a value."""

    inequalities: int = 0
    equalities: int = 0
    residuals: int = 0

    @property
    def constraints(self) -> int:
        return self.inequalities + self.equalities

    @property
    def width(self) -> int:
        """The length of a value as one row."""
        return 1 + self.inequalities + 2 * self.equalities + self.residuals

    def usable(self, dim: int) -> "Form":
        """Drop residuals that a descent cannot use: under constraints, or if their Jacobian would be huge."""
        is_usable = not self.constraints and max(self.residuals, dim) * dim <= _LARGEST_JACOBIAN
        return self if is_usable else self._replace(residuals=0)

    def read(self, rows: Any) -> "Value":
        """The inverse of `Value.as_rows`."""
        ends = np.cumsum([1, self.inequalities, self.equalities, self.equalities]).tolist()
        f, ineq, eq, tolerances, residuals = (rows[..., a:b] for a, b in zip([0, *ends], [*ends, None], strict=True))
        return Value(f[..., 0], ineq, eq, tolerances, residuals if self.residuals else None)


class Value(NamedTuple):
    """The objective and its constraints at one point, or at several along leading axes."""

    f: Array
    ineq: Array
    eq: Array
    eq_tol: Array
    """One for each equality."""
    residuals: Array | None = None
    """The residuals, if `f` is the sum of their squares."""

    @property
    def form(self) -> Form:
        return Form(self.ineq.shape[-1], self.eq.shape[-1], 0 if self.residuals is None else self.residuals.shape[-1])

    @property
    def excess(self) -> Array:
        """How far each constraint is broken, as CEC 2017 counts it. NaN or inf where it has failed."""
        size = jnp.abs(self.eq)
        is_met = (size <= self.eq_tol) & (size < jnp.inf)
        return jnp.concatenate([jnp.maximum(self.ineq, 0), jnp.where(is_met, 0, size)], axis=-1)

    @property
    def parts(self) -> Array:
        """What has a derivative, along the last axis: the value, inequalities, equalities and residuals."""
        return jnp.concatenate(jax.tree.leaves([self.f[..., None], self.ineq, self.eq, self.residuals]), axis=-1)

    def as_rows(self, dtype: np.dtype, xp: Any = jnp) -> Array:
        """All fields side by side along the last axis, as one array is quicker to pass between programs."""
        return xp.concatenate([each.astype(dtype) for each in jax.tree.leaves([self.f[..., None], self[1:]])], axis=-1)

    def plain(self) -> "Value":
        return self._replace(residuals=None)
