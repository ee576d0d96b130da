"""The `population` of a SciPy call. The search has none of that kind, so one is kept beside it."""

from typing import Any

import numpy as np
from scipy.stats import qmc

from jaxde.core.checks import one_of

_FEWEST_MEMBERS = 5
_DESIGNS = {"latinhypercube": qmc.LatinHypercube, "sobol": qmc.Sobol, "halton": qmc.Halton, "random": None}


def first_points(init: Any, x0: Any, popsize: int, lower: np.ndarray, upper: np.ndarray, key: int) -> np.ndarray:
    if isinstance(init, str):
        size, random = max(popsize * max(int(np.sum(lower != upper)), 1), _FEWEST_MEMBERS), np.random.default_rng(key)
        design = _DESIGNS[one_of("init", init, _DESIGNS)]
        size = 1 << (size - 1).bit_length() if init == "sobol" else size
        shares = design(len(lower), rng=random).random(size) if design else random.random((size, len(lower)))
        points = lower + shares * (upper - lower)
    else:
        points = np.array(init, float)
        if points.shape[1:] != lower.shape or len(points) < _FEWEST_MEMBERS:
            raise ValueError(f"init has shape {points.shape}: pass (S, {len(lower)}), with S from {_FEWEST_MEMBERS} up")
    if x0 is not None:
        if np.shape(x0) != lower.shape or not np.all((lower <= x0) & (x0 <= upper)):
            raise ValueError(f"x0={x0!r} is not a point within the bounds")
        points[0] = x0
    return np.asarray(np.clip(points, lower, upper))


class Population:
    """Each new point competes with the member nearest to it, so the members stay spread out. The best comes first."""

    def __init__(self, first: np.ndarray, sides: np.ndarray) -> None:
        self.points, self._scales, self._filled = first.copy(), 1 / np.where(sides > 0, sides, 1), 0
        self.values, self.violations = np.full((2, len(first)), np.inf)

    def offer(self, points: np.ndarray, values: np.ndarray, violations: np.ndarray) -> None:
        for point, value, violation in zip(points, np.where(np.isnan(values), np.inf, values), violations, strict=True):
            if self._filled < len(self.points):
                place, self._filled = self._filled, self._filled + 1
            else:
                offsets = (self.points - point) * self._scales
                place = int(np.einsum("ij,ij->i", offsets, offsets).argmin())
            if (violation, value) <= (self.violations[place], self.values[place]):
                self.points[place], self.values[place], self.violations[place] = point, value, violation
                if (violation, value) < (self.violations[0], self.values[0]):
                    for column in (self.points, self.values, self.violations):
                        column[[0, place]] = column[[place, 0]]

    @property
    def energies(self) -> np.ndarray:
        return np.where(self.violations == 0, self.values, np.inf)

    def convergence(self, tol: float, has_converged: bool) -> float:
        """SciPy's measure, but held under 1 until the search has converged, and over 1 once it has."""
        with np.errstate(all="ignore"):
            ratio = float(np.nan_to_num(tol * abs(np.mean(self.energies)) / np.std(self.energies)))
        return max(ratio, 1.01) if has_converged else min(ratio, 0.99)
