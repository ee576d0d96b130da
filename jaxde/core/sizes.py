"""How a population shrinks as the budget is spent."""

import bisect
import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Shrinkage(NamedTuple):
    first: Array
    slope: Array
    """The members that go with each evaluation."""
    progress: Array
    """The share of the budget that one evaluation is."""


@dataclasses.dataclass(frozen=True)
class Sizes:
    """A straight line from `first` members to `last` over `budget` evaluations."""

    first: int
    last: int
    budget: int
    nearest: bool = False
    """Whether to round half up, rather than down."""
    brood: int = 1
    """The trials for each member, in a population that keeps its size."""
    step: int = 1
    """Every size is a multiple of this, as `first` and `last` must be."""

    @property
    def _slope(self) -> np.float32:
        return np.float32((self.first - self.last) / self.budget)

    def shrinkage(self, first: Array, budget: Array) -> Shrinkage:
        """For a run that begins with `first` members and has `budget` evaluations, which need not be as planned."""
        span = jnp.maximum(budget, 1).astype(jnp.float32)
        is_planned = (first == self.first) & (budget == self.budget)
        slope = jnp.where(is_planned, self._slope, (first - self.last).astype(jnp.float32) / span)
        return Shrinkage(first, slope, jnp.where(is_planned, 1 / np.float32(self.budget), 1 / span))

    def after(self, spent: Any, actual: Shrinkage | None = None) -> Any:
        """The size once `spent` evaluations are gone: on a device by the `actual` shrinkage, or on the host as planned.

        A lone float32 product rounds alike on both, so plans are exact.
        """
        xp, first, slope = (np, self.first, self._slope) if actual is None else (jnp, actual.first, actual.slope)
        halves = xp.ceil(xp.asarray(spent, np.float32) * (2 * slope)).astype(np.int32)
        dropped = (halves if self.nearest else halves + 1) >> 1
        return self.in_steps(xp.maximum(first - dropped, self.last))

    def in_steps(self, size: Any) -> Any:
        return size if self.step == 1 else (size + self.step // 2) // self.step * self.step


@functools.lru_cache(maxsize=256)
def generation_counts(sizes: Sizes) -> tuple[tuple[int, int], ...]:
    """(trials, how many generations in a row have that many) over a whole run, the first population too."""

    def trials(spent: int) -> int:
        return int(sizes.after(spent)) * sizes.brood

    spent = min(sizes.first, sizes.budget)
    counts = [(spent, 1)]
    size = sizes.first * sizes.brood
    while spent + size <= sizes.budget:
        later_starts = range(spent + size, sizes.budget - size + 1, size)
        repeats = 1 + bisect.bisect_right(later_starts, -size, key=lambda start: -trials(start))
        counts.append((size, repeats))
        spent += size * repeats
        size = trials(spent)
    if spent < sizes.budget:
        counts.append((sizes.budget - spent, 1))
    return tuple(counts)
