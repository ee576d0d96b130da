"""The falling ε level of RDEx-CSOP, under which a violation counts as none. All methods rank by it."""

import jax.numpy as jnp
from jax import Array

from jaxde_kernels.lanes import either
from jaxde_kernels.masked import nth_smallest

_LAST_RELAXED = 0.8


def epsilon_level(violations: Array, size: Array, progress: Array) -> Array:
    """The violation at ascending position ⌊0.8·size·(1 − t)²⌋ among the first `size`, and 0 late in a run."""

    def quantile() -> Array:
        counts = (jnp.arange(len(violations), dtype=jnp.int32) < size) & (violations < jnp.inf)
        position = 0.8 * jnp.sum(counts, dtype=jnp.float32) * (1 - progress) ** 2
        level = nth_smallest(jnp.where(counts, violations, jnp.inf), position.astype(jnp.int32))
        return jnp.where(level < jnp.inf, level, 0)

    return either(progress <= _LAST_RELAXED, quantile, lambda: jnp.zeros((), violations.dtype))
