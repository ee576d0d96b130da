"""What rounding to a float type would do to the numbers that a user typed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.checks import warn
from jaxde.core.pytree import PyTree

ENABLE_X64 = "call jax.config.update('jax_enable_x64', True) first"
MOST_LOST = 0.01
"""The share of a side that rounding its ends may take away."""


def rounded(array: Any, dtype: np.dtype) -> Any:
    with np.errstate(over="ignore"):  # what overflows is reported as not finite
        return array.astype(dtype)


def at_least(typed: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The least floats that are not under `typed`. None is subnormal, as XLA takes those for 0."""
    nearest, tiny = rounded(typed, dtype), jnp.finfo(dtype).tiny
    with np.errstate(over="ignore"):
        above = np.where(nearest.astype(typed.dtype) < typed, np.nextafter(nearest, dtype.type(np.inf)), nearest)
    subnormal = (above != 0) & (np.abs(above) < tiny)
    return np.where(subnormal, np.where(above > 0, tiny, dtype.type(0)), above).astype(dtype)


def at_most(typed: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.asarray(-at_least(-typed, dtype))


def largest_whole(dtype: np.dtype) -> int:
    """Up to here, the type holds every integer."""
    return int(2 ** (jnp.finfo(dtype).nmant + 1))


def remedy(dtype: np.dtype) -> str:
    shift = "measure the variable from a nearer origin, or in other units"
    if dtype == np.float64:
        return shift
    if jnp.result_type(float) == np.float64:
        return f"pass float64 bounds, as jax_enable_x64 is on, or {shift}"
    return f"{ENABLE_X64}, or {shift}"


def warn_if_narrowed(**given: PyTree) -> None:
    """One warning for all the float64 arrays that JAX is about to round to float32."""
    if jnp.result_type(float) == np.float64:
        return
    narrowed = [
        name
        for name, tree in given.items()
        if any(str(getattr(leaf, "dtype", "")) == "float64" for leaf in jax.tree.leaves(tree))
    ]
    if narrowed:
        warn(
            f"JAX rounds the float64 values in {' and '.join(narrowed)} to float32. To keep them, {ENABLE_X64}; "
            "to silence this, pass float32."
        )
