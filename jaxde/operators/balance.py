"""Weighing constraints so that their units drop out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike


class Balance(NamedTuple):
    """Each constraint's typical size: its geometric mean over the first population, as tails can be heavy."""

    log_total: Array
    samples: Array

    @staticmethod
    def empty(constraints: int, dtype: DTypeLike) -> "Balance":
        return Balance(jnp.zeros(constraints, dtype), jnp.zeros(constraints, dtype))

    def added(self, values: Array, where: Array) -> "Balance":
        """Add the marked rows of constraint values to the means."""
        telling = where[:, None] & jnp.isfinite(values) & (values != 0)
        logs = jnp.log(jnp.abs(jnp.where(telling, values, 1)))
        return Balance(
            self.log_total + jnp.sum(logs, axis=0), self.samples + jnp.sum(telling, axis=0, dtype=logs.dtype)
        )

    def violation(self, excess: Array) -> Array:
        weights = jnp.exp(-self.log_total / jnp.maximum(self.samples, 1))
        return jnp.sum(excess * weights[None], axis=1)
