"""What the test problems have in common."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def float_array(values: Any) -> Array:
    """`values` in JAX's default float type, without compiling anything."""
    return jax.device_put(np.asarray(values, jnp.result_type(float)))


# With slots, as `jit` copies a callable's `__dict__`, and `lower` would hide its method of that name.
@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Problem:
    lower: Array
    upper: Array

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def stochastic(self) -> bool:
        return False

    def _point(self, x: Any) -> Array:
        """`x` as a float vector of the problem's dimension."""
        point, shape = jnp.asarray(x), self.lower.shape
        if point.shape != shape:
            raise ValueError(f"x has shape {point.shape}, not {shape}: pass one point, and vmap over several")
        return point if jnp.issubdtype(point.dtype, jnp.floating) else point.astype(self.lower.dtype)

    def __repr__(self) -> str:
        return f"<{self.name}, D = {np.shape(self.lower)[-1]}>"
