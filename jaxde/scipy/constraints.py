"""SciPy's three kinds of constraint, as jaxde's inequalities and equalities."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jaxde.core.value import Form

EQUALITY_TOLERANCE = 1e-9


class Constraints:
    """A SciPy call's constraints. The methods take points stacked along a first axis."""

    def __init__(self, given: Any, is_vectorized: bool) -> None:
        self.given = list(given) if isinstance(given, list | tuple) else [given]
        self.as_given, self._is_vectorized = given, is_vectorized
        if not all(isinstance(each, Bounds | LinearConstraint | NonlinearConstraint) for each in self.given):
            raise ValueError(
                f"constraints={given!r}: pass a NonlinearConstraint, a LinearConstraint or Bounds, or a list"
            )

    def _heights(self, constraint: Any, points: np.ndarray) -> np.ndarray:
        if isinstance(constraint, Bounds):
            return points
        if isinstance(constraint, LinearConstraint):
            return np.asarray(constraint.A @ points.T).T
        if self._is_vectorized:
            return np.reshape(constraint.fun(points.T.copy()), (-1, len(points))).T
        return np.array([np.ravel(constraint.fun(x.copy())) for x in points], float)

    def parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns that must be at most 0, and those that must be 0."""
        inequalities, equalities = [np.zeros((len(points), 0))], [np.zeros((len(points), 0))]
        for each in self.given:
            heights = self._heights(each, points)
            low, high = (np.broadcast_to(end, heights.shape[1:]) for end in (each.lb, each.ub))
            has_low, has_high = (np.isfinite(end) & (low != high) for end in (low, high))
            inequalities += [low[has_low] - heights[:, has_low], heights[:, has_high] - high[has_high]]
            equalities.append(heights[:, low == high] - low[low == high])
        return np.hstack(inequalities), np.hstack(equalities)

    def form_at(self, x: np.ndarray) -> Form:
        """Count the constraints by calling them once, as SciPy does."""
        return Form(*(part.shape[1] for part in self.parts(x[None])))

    def excesses(self, x: np.ndarray) -> list[np.ndarray]:
        """How far one point is outside each limit of each constraint."""
        heights = [self._heights(each, x[None])[0] for each in self.given]
        return [
            np.maximum(np.maximum(each.lb - h, h - each.ub), 0) for each, h in zip(self.given, heights, strict=True)
        ]


def violations(inequalities: np.ndarray, equalities: np.ndarray) -> np.ndarray:
    """The sum for each point, which is 0 where it is feasible."""
    broken = np.hstack(
        [np.maximum(inequalities, 0), np.where(abs(equalities) <= EQUALITY_TOLERANCE, 0, abs(equalities))]
    )
    return np.nan_to_num(broken.sum(axis=1), nan=np.inf, posinf=np.inf)
