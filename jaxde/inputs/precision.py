"""What rounding to a float type would do to the numbers that a user typed."""

from typing import Any

import jax.numpy as jnp
import numpy as np

ENABLE_X64 = "call jax.config.update('jax_enable_x64', True) first"
MOST_LOST = 0.01
"""The share of a side that rounding its ends may take away."""
_MOST_BLURRED, _NOISE = 1e-4, 1e-12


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


def is_out_of_range(numbers: np.ndarray) -> bool:
    """Whether float32 would turn all of these finite numbers, zeros aside, into 0, or all into infinities."""
    sizes, limits = np.abs(numbers[numbers != 0]), np.finfo(np.float32)
    return sizes.size > 0 and bool(sizes.max() < float(limits.tiny) or sizes.min() > float(limits.max))


def is_spoilt_by_float32(array: np.ndarray) -> bool:
    """Whether the differences between these float64 numbers would keep under four digits, as those of dates do."""
    numbers = array[np.isfinite(array)]
    if is_out_of_range(numbers):
        return True
    numbers = numbers[np.abs(numbers) <= float(np.finfo(np.float32).max)]
    if not numbers.size or (span := np.ptp(numbers)) <= _NOISE * np.abs(numbers).max():
        return False
    return bool(np.abs(numbers.astype(np.float32) - numbers).max() > _MOST_BLURRED * span)
