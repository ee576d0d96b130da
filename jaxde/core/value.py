"""What an evaluation yields, in a fixed form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LARGEST_JACOBIAN = 10**7


class Form(NamedTuple):
    """How many constraints, residuals and objectives come with a value."""

    inequalities: int = 0
    equalities: int = 0
    residuals: int = 0
    objectives: int = 0

    @property
    def constraints(self) -> int:
        return self.inequalities + self.equalities

    @property
    def width(self) -> int:
        """The length of a value as one row."""
        return 1 + self.inequalities + 2 * self.equalities + self.residuals + self.objectives

    def usable(self, dim: int) -> "Form":
        """Drop residuals that a descent cannot use: under constraints, or if their Jacobian would be huge."""
        is_usable = not self.constraints and max(self.residuals, dim) * dim <= _LARGEST_JACOBIAN
        return self if is_usable else self._replace(residuals=0)

    def read(self, rows: Any) -> "Value":
        """The inverse of `Value.as_rows`."""
        ends = np.cumsum([1, self.inequalities, self.equalities, self.equalities, self.residuals]).tolist()
        f, ineq, eq, tolerances, *more = (rows[..., a:b] for a, b in zip([0, *ends], [*ends, None], strict=True))
        return Value(f[..., 0], ineq, eq, tolerances, *(each if each.shape[-1] else None for each in more))


class Value(NamedTuple):
    """The objective and its constraints at one point, or at several along leading axes."""

    f: Array
    ineq: Array
    eq: Array
    eq_tol: Array
    """A tolerance for each equality."""
    residuals: Array | None = None
    """The residuals, if `f` is the sum of their squares."""
    objectives: Array | None = None
    """The objectives, if there are several. Then `f` rises with each, and is finite only if all are."""

    @property
    def form(self) -> Form:
        parts = self.ineq, self.eq, self.residuals, self.objectives
        return Form(*(0 if part is None else part.shape[-1] for part in parts))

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
