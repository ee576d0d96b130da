"""Refusing float64 values that a `Solver` in float32 cannot rank."""

import jax.numpy as jnp
import numpy as np

from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.inputs.precision import ENABLE_X64, is_out_of_range

_POINTS, _MOST_SEEN = 12, 5000
_APART = 0.02  # of a side of the box
_FEWEST_STEPS = 2**7  # of float32, from the least value to the median


class RoundingCheck:
    """Near any minimum, values differ by less than float32 can tell. So this judges early points that lie apart."""

    is_needed = True

    def __init__(self, space: Space) -> None:
        self._space, self._seen = space, 0
        self._points: list[np.ndarray] = []
        self._rows: list[np.ndarray] = []

    def observe(self, points: np.ndarray, values: Value) -> None:
        """Check some flat points and their values, which are NumPy arrays."""
        rows = np.column_stack([values.f, values.ineq, values.eq]).astype(float)
        if (rows[:, 0] < -float(np.finfo(np.float32).max)).any(where=np.isfinite(rows[:, 0])):
            raise _refusal("the values", rows[np.isfinite(rows[:, 0]), 0])
        if self._seen > _MOST_SEEN:
            return
        for point, row in zip(self._space.shares(points), rows, strict=True):
            is_apart = all(np.abs(point - other).max() > _APART for other in self._points)
            if len(self._points) < _POINTS and is_apart and np.isfinite(row[0]):
                self._points, self._rows = [*self._points, point], [*self._rows, row]
        if len(self._points) == _POINTS:
            f, *constraints = (np.unique(column[np.isfinite(column)]) for column in np.transpose(self._rows))
            if _is_blurred(f):
                raise _refusal("the values", f)
            for column in filter(is_out_of_range, constraints):
                raise _refusal("a constraint's values", column)
        self._seen += len(points) if len(self._points) < _POINTS else _MOST_SEEN


def _is_blurred(distinct: np.ndarray) -> bool:
    """Whether rounding would merge the better half of these, which are in order."""
    if len(distinct) < 2 or is_out_of_range(distinct[:3]):
        return len(distinct) > 1
    gap, step = distinct[len(distinct) // 2] - distinct[0], np.spacing(abs(distinct[0]))
    with np.errstate(over="ignore"):
        is_exact = (distinct.astype(np.float32) == distinct).all()
    return not is_exact and bool(16 * step < gap < _FEWEST_STEPS * 2**29 * step)  # float32 has 29 bits fewer


def _refusal(name: str, column: np.ndarray) -> ValueError:
    remedy = "pass float64 bounds" if jnp.result_type(float) == np.float64 else ENABLE_X64
    return ValueError(
        f"{name} are about {np.median(column):.3g} and differ by {np.ptp(column):.3g}, which a solver cannot rank in "
        f"float32: {remedy}, or shift and scale them to be nearer 1"
    )
