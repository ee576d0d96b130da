"""Linear algebra at the full precision of its float type."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

_SMALL = 32


def product(a: Array, b: Array) -> Array:
    """`a @ b`. By default a GPU or TPU would round float32 to 10 or 7 bits first."""
    if b.ndim == 1:  # a sum of products fuses with its neighbours, where a library call cannot
        return jnp.sum(a * lax.expand_dims(b, range(a.ndim - 1)), axis=-1)
    by_library = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    if b.ndim > 2 or len(b) > _SMALL:
        return by_library(a, b)
    return lax.platform_dependent(a, b, cuda=_by_sums, default=by_library)


def _by_sums(a: Array, b: Array) -> Array:
    return jnp.sum(a[..., None] * lax.expand_dims(b, range(a.ndim - 1)), axis=-2)
