"""What a search is planned for."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from jaxde.core.fitness import Fitness

_MOST_COORDINATES = 2**23


@dataclasses.dataclass(frozen=True)
class Task:
    """All that is known of a search before it is compiled."""

    whole: tuple[bool, ...]
    """Which variables are integers."""
    budget: int
    given: int
    """How many points `x0` has."""
    dtype: np.dtype
    value_type: np.dtype
    inequalities: int
    equalities: int
    lockstep: bool
    """Whether all runs advance together, in few wide kernels."""
    patience: int | None = None
    is_noisy: bool = False
    residuals: int = 0
    """How many of them come with each value."""
    slopes_cost: int = 0
    """The evaluations that a point with its derivatives counts as, or 0 if there are none to be had."""
    batch: int | None = None
    """The width of a batch, if the user has chosen it."""
    skips_idle: bool = False
    """Whether idle lanes cost nothing."""
    is_timed: bool = False
    """If so, `budget` is a guess, and the end moves as the run goes."""
    roams: bool = False
    """Whether the search sets out from a small part of the box."""

    @property
    def dim(self) -> int:
        return len(self.whole)

    @property
    def reals(self) -> np.ndarray:
        """The numbers of the variables that are not integers."""
        return np.flatnonzero(~np.array(self.whole)).astype(np.int32)

    @property
    def constraints(self) -> int:
        return self.inequalities + self.equalities

    @property
    def parts(self) -> int:
        """As in `Value.parts`."""
        return 1 + self.constraints + self.residuals

    @property
    def most_padding(self) -> float:
        """The points that a CPU may evaluate for each one that counts."""
        return math.inf if self.skips_idle else 1.15

    @property
    def most_rows(self) -> int:
        """The most points in a population or a batch whose size jaxde chooses, so that it always fits in memory."""
        return max(_MOST_COORDINATES // self.dim, 8)

    def in_batches(self, count: int) -> int:
        """Rounded up, so that so many points fill their batches."""
        return count + -count % (self.batch or 1)

    def within(self, budget: int) -> "Task":
        return dataclasses.replace(self, budget=budget)

    def worst(self, *shape: int) -> Fitness:
        infinity = jnp.full(shape, jnp.inf, self.value_type)
        return Fitness(infinity, infinity if self.constraints else None)
