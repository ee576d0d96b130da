"""Steering XLA's fusion."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

_BY_ELEMENT = lax.ScatterDimensionNumbers((), (0,), (0,))
_SHORTEST = 20


def _scattered(vector: Array) -> Array:
    # XLA fuses nothing into a scatter, even one that writes nowhere. JAX 0.10 sees through
    # `optimization_barrier` on a CPU.
    nowhere = np.array([[len(vector) + 3], [len(vector)]], np.int32)
    return lax.scatter(vector, nowhere, np.array([3, 1], vector.dtype), _BY_ELEMENT, mode="drop")


@jax.jit
def computed_once(vector: Array) -> Array:
    """The same values, which XLA would otherwise work out again, and compile again, in each kernel that uses them."""
    return lax.platform_dependent(vector, cpu=_scattered, default=lambda same: same)


@jax.jit
def computed_apart(vector: Array) -> Array:
    """The same values, but on a CPU made by a loop of their own.

    Arithmetic that is fused into a gather, or into the short rows of a matrix, is not vectorised there.
    An accelerator is better off with fewer kernels.
    """
    if len(vector) < _SHORTEST:
        return vector
    return lax.platform_dependent(vector, cpu=_scattered, default=lambda same: same)


def in_turn(first: Array, then: Any) -> tuple[Array, Any]:
    """The same values, but what uses `then` waits for `first`.

    A loop's variable that is overwritten while other kernels still need it costs a GPU a kernel to copy it.
    """
    return lax.optimization_barrier((first, then))
