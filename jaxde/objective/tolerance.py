"""Refusing an equality whose numbers are so small that the default tolerance would let much of the box pass for it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.constrained import DEFAULT_TOLERANCE
from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.objective.traced import Objective

_LEAST_REACH = 100 * DEFAULT_TOLERANCE
_POINTS = 8


def is_too_wide(reach: Any, tolerances: Any) -> Any:
    """Whether each equality's tolerance is too wide, given the greatest size that it was seen to have."""
    return (abs(tolerances - DEFAULT_TOLERANCE) < 1e-6 * DEFAULT_TOLERANCE) & (reach > 0) & (reach < _LEAST_REACH)


def check(reach: np.ndarray, tolerances: np.ndarray) -> None:
    for i in np.flatnonzero(is_too_wide(reach, tolerances)):
        raise ValueError(
            f"equality {i} reaches only about {reach[i]:.2g} over the box, so the default eq_tol of "
            f"{DEFAULT_TOLERANCE} would pass points that are far from meeting it: rescale it, or pass another eq_tol"
        )


def reach_in_box(objective: Objective, space: Space) -> tuple[Array, Array]:
    """The greatest size of each equality at a few fixed points, and its tolerance."""
    values = objective.on_rows(space.fixed_sample(_POINTS))
    return jnp.max(jnp.where(jnp.isfinite(values.eq), jnp.abs(values.eq), 0), axis=0), values.eq_tol[0]


class Watch:
    """Judges by a search's own first points, where no call may be spent on others.

    Those may all lie on the constraint, so the slopes between them count too.
    """

    def __init__(self, space: Space) -> None:
        self._space, self.is_needed = space, True
        self._points: list[np.ndarray] = []
        self._heights: list[np.ndarray] = []

    def observe(self, points: np.ndarray, values: Value) -> None:
        """Check some flat points and their values, which are NumPy arrays."""
        is_sound = np.isfinite(values.eq).all(axis=1)
        self._points += list(self._space.shares(points)[is_sound])
        self._heights += list(np.asarray(values.eq)[is_sound])
        if is_sound.any() and len(self._points) >= 2 * points.shape[1] + _POINTS:
            steps = np.linalg.norm(np.diff(self._points, axis=0), axis=1, keepdims=True)
            slopes = np.diff(self._heights, axis=0) / np.where(steps > 0, steps, np.inf)
            check(np.abs([*self._heights, *slopes]).max(axis=0), np.asarray(values.eq_tol)[is_sound][0])
            self.is_needed = False
