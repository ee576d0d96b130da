"""What the test problems have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def float_array(values: Any) -> Array:
    """`values` in JAX's default float type, without compiling anything."""
    return jax.device_put(np.asarray(values, jnp.result_type(float)))


def as_point(x: Any, lower: Array) -> Array:
    """`x` as a float vector of the problem's dimension."""
    point = jnp.asarray(x)
    if point.shape != lower.shape:
        raise ValueError(
            f"x has shape {point.shape}, not {lower.shape}: pass one point, and vmap over several"
        )
    return point if jnp.issubdtype(point.dtype, jnp.floating) else point.astype(lower.dtype)
