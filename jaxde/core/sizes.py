"""How a population shrinks as the budget is spent."""

import bisect
import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np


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

    def after(self, spent: Any, xp: Any = jnp) -> Any:
        """The size once `spent` evaluations are gone.

        A lone float32 product rounds alike on the host and on any device, so plans made with
        `xp=np` are exact.
        """
        slope = np.float32((self.first - self.last) / self.budget)
        halves = xp.ceil(xp.asarray(spent, np.float32) * (2 * slope)).astype(np.int32)
        dropped = (halves if self.nearest else halves + 1) >> 1
        return xp.maximum(self.first - dropped, self.last)


@functools.lru_cache(maxsize=256)
def generation_counts(sizes: Sizes) -> tuple[tuple[int, int], ...]:
    """(trials, how many generations in a row have that many) over a whole run, the first population too."""

    def trials(spent: int) -> int:
        return int(sizes.after(spent, np)) * sizes.brood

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
