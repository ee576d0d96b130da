"""The range of a float type on the device that runs the program. A TPU's float64 has only float32's range."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike


def _limit(name: str, dtype: DTypeLike) -> Array:
    own, narrow = (np.array(getattr(jnp.finfo(each), name), dtype) for each in (dtype, np.float32))
    return jnp.asarray(own) if own == narrow else lax.platform_dependent(tpu=lambda: narrow, default=lambda: own)


def tiny(dtype: DTypeLike) -> Array:
    """The least positive normal number."""
    return _limit("tiny", dtype)


def largest(dtype: DTypeLike) -> Array:
    return _limit("max", dtype)


def finite(array: Array, nan: float = 0) -> Array:
    """As `jnp.nan_to_num`: NaN becomes `nan`, and an infinity the largest number of its sign."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    most = largest(array.dtype)
    return jnp.where(jnp.isnan(array), nan, jnp.clip(array, -most, most))
