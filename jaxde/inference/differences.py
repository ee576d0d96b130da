"""Derivatives of a host function by differences, each with an estimate of its error.

Nothing is known of the parameters' scales or of the function's noise. So the steps begin tiny, and grow for as long as
the estimates from one step and the next agree better. No point lies outside the box.
"""

from typing import Any

import numpy as np

from jaxde.core.space import Space
from jaxde.core.value import Form
from jaxde.inference.expansion import Expansion, nonzero, sides
from jaxde.inference.fit import FAILS
from jaxde.objective.host.simulator import Simulator

_FIRST_STEP, _LONGEST_STEP = 1e-10, 0.25  # of a variable's size
_GROWTH, _GROWTH_IF_UNSEEN, _MOST_ROUNDS = 4, 64, 40
_FAIR = 0.2
_EXACT_SLOPE, _EXACT_CURVATURE = 1e-9, 1e-7


class Differences:
    """An `Expand` for a host function, which has been evaluated at `x`."""

    def __init__(self, simulator: Simulator, space: Space, x: np.ndarray) -> None:
        self._simulator, self._box, side = simulator, space.box, sides(space, x, np)
        self._first_moves = _FIRST_STEP * nonzero(np.abs(x), np)
        self._longest_moves = _LONGEST_STEP * np.maximum(np.abs(x), np.where(side < np.inf, side, 1))
        self._x, self._row = x, simulator.evaluate(x[None], None)[0][0]
        if simulator.form is None or not np.isfinite(self._row).all():
            raise ValueError(FAILS)
        self.form: Form = simulator.form

    def _rows(self, points: np.ndarray) -> np.ndarray:
        return self._simulator.evaluate(np.clip(points, self._box.lower, self._box.upper), None)[0]

    def _parts(self, rows: np.ndarray) -> np.ndarray:
        tolerances = 1 + self.form.constraints + np.arange(self.form.equalities)
        return np.delete(rows, tolerances, axis=-1)

    def _changes(self, x: np.ndarray, row: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """How each part changes with each move. The moves are along the last axis, and may have any others."""
        rows = self._rows(x + moves.reshape(-1, len(x))) if moves.size else np.zeros((0, len(row)))
        changes = self._parts(rows - row)
        return changes.reshape(*moves.shape[:-1], changes.shape[-1])

    def __call__(self, x: np.ndarray, directions: np.ndarray) -> Expansion:
        row, dim, along = self._row if np.array_equal(x, self._x) else self._rows(x[None])[0], len(x), directions.T
        ahead, behind = (_steps_within(way * along, self._box.lower - x, self._box.upper - x) for way in (1, -1))
        longest = np.minimum(
            _steps_within(along, -self._longest_moves, self._longest_moves), np.maximum(ahead, behind) / 4
        )
        steps = np.minimum(_steps_within(along, -self._first_moves, self._first_moves), longest / _GROWTH**2)
        ladders = {k: _Ladder(self.form) for k in np.flatnonzero((steps > 0) & (steps < np.inf))}
        for _ in range(_MOST_ROUNDS):
            due = np.array([k for k, ladder in ladders.items() if ladder.goes_on and steps[k] <= longest[k]], int)
            # One each way, or two the same way beside a bound. Half of the room is left for moves along two directions.
            near = np.where(ahead >= 4 * steps, steps, -steps)
            offsets = np.stack([near, np.where(np.minimum(ahead, behind) >= 4 * steps, -near, 2 * near)], axis=1)[due]
            for k, own, changes in zip(
                due, offsets, self._changes(x, row, offsets[..., None] * along[due, None]), strict=True
            ):
                ladders[k].add(own, changes)
                grown = steps[k] * (_GROWTH if changes.any() else _GROWTH_IF_UNSEEN)
                steps[k] = grown if steps[k] * _GROWTH > longest[k] else min(grown, longest[k])
        count = 1 + self.form.constraints
        slopes, error = np.zeros((len(self._parts(row)), dim)), np.zeros(dim)
        curvatures = None if self.form.residuals else np.zeros((count, dim, dim))
        for k, ladder in ladders.items():
            if ladder.offsets is None:
                raise ValueError("fun fails just beside the fit, so it has no derivatives there: move the bounds in")
            slopes[:, k], error[k] = ladder.slopes, ladder.error
        if curvatures is not None and ladders:
            self._fill(curvatures, x, row, along, ladders)
        if np.array_equal(directions, np.eye(dim)):  # later directions need not begin so far down
            self._first_moves[list(ladders)] = [ladder.first_step for ladder in ladders.values()]
        return Expansion(self.form.read(row), slopes, curvatures, error)

    def _fill(self, curvatures: np.ndarray, x: np.ndarray, row: np.ndarray, along: np.ndarray, ladders: Any) -> None:
        """Work out all second derivatives, from two more points for each pair of directions."""
        numbers, (one, other) = np.array(list(ladders)), np.triu_indices(len(ladders), 1)
        offsets, alone, own = (
            np.array([getattr(each, name) for each in ladders.values()])
            for name in ("offsets", "changes", "curvatures")
        )
        moves = offsets[..., None] * along[numbers, None]
        mixed = np.sum(self._changes(x, row, moves[one] + moves[other]) - alone[one] - alone[other], axis=1)
        mixed = mixed.T / np.sum(offsets[one] * offsets[other], axis=1)
        curvatures[:, numbers[one], numbers[other]] = curvatures[:, numbers[other], numbers[one]] = mixed
        curvatures[:, numbers, numbers] = own.T


def _steps_within(directions: np.ndarray, least: Any, most: Any) -> np.ndarray:
    """The longest step along each row that keeps every coordinate's move between these."""
    return np.min(np.where(directions > 0, most, least) / directions, axis=1, where=directions != 0, initial=np.inf)


class _Ladder:
    """The estimates along one direction from ever longer steps. It keeps the one that agrees best with the last."""

    def __init__(self, form: Form) -> None:
        self._form, self._last, self._misses, self._rank = form, np.zeros(1), 0, (np.inf, np.inf)
        self._exact = _EXACT_SLOPE if form.residuals else _EXACT_CURVATURE
        self.offsets: np.ndarray | None = None
        self._last_slopes: Any = None
        self.goes_on = True

    def add(self, offsets: np.ndarray, changes: np.ndarray) -> None:
        """Take the changes of all parts at two offsets, and lay a parabola through them."""
        (a, b), (to_a, to_b) = offsets, changes / offsets[:, None]
        slopes, curvatures = (b * to_a - a * to_b) / (b - a), 2 * (to_b - to_a) / (b - a)
        if not np.isfinite(changes).all():
            self.goes_on = False
            return
        estimate = slopes[1 + self._form.constraints :] if self._form.residuals else curvatures[:1]
        size, error = (float(np.linalg.norm(each)) for each in (estimate, estimate - self._last))
        # A fair estimate goes by its relative error, and beats any other. A step that shows no change says little.
        rank = (error / size if error < _FAIR * size else np.inf, error if size else np.inf)
        if rank <= self._rank:
            self.offsets, self.changes, self.slopes, self.curvatures = offsets, changes, slopes, curvatures
            if rank[0] < np.inf and not self._form.residuals:  # a step that suits a curvature is long for a slope
                self.slopes = self._last_slopes
            self.error, self.first_step = max(error, self._exact * size), abs(a) / _GROWTH**2
        self._misses = 0 if rank <= self._rank else self._misses + (self._rank[0] < np.inf)
        self._rank, self._last, self._last_slopes = min(rank, self._rank), estimate, slopes
        self.goes_on = self._misses < 2 and self._rank[0] > self._exact
