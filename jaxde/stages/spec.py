"""What is known of a search before it runs: the part that is compiled in, and the part that only shapes the plan."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.checks import LARGEST_COUNT
from jaxde.core.fitness import Fitness
from jaxde.core.value import Form, Value

_MOST_COORDINATES = 2**23
# Budgets, in evaluations for each variable, up to which arrays have room. Further rungs rise fourfold.
_LADDER = (50, 150, 3000, 10_000)


@dataclasses.dataclass(frozen=True)
class ProblemSpec:
    """The shapes and types of a problem. Searches that agree in these can share a compiled optimiser."""

    is_integer: tuple[bool, ...]
    given: int
    """How many points `x0` has."""
    dtype: np.dtype
    value_type: np.dtype
    form: Form
    lockstep: bool
    """Whether all runs advance together, in few wide kernels."""
    batch: int | None
    """The width of a batch, if the user has chosen it."""
    labels: tuple[bool, ...] | None = dataclasses.field(default=None, kw_only=True)
    """Which of the integers have no order."""
    is_watched: bool = dataclasses.field(default=False, kw_only=True)
    """Whether the run's diagnostics may be asked for."""

    @property
    def dim(self) -> int:
        return len(self.is_integer)

    @property
    def reals(self) -> np.ndarray:
        """The numbers of the variables that are not integers."""
        return np.flatnonzero(~np.array(self.is_integer)).astype(np.int32)

    @property
    def integers(self) -> np.ndarray:
        """The numbers of the variables that are integers, labels included."""
        return np.flatnonzero(self.is_integer).astype(np.int32)

    @property
    def is_label(self) -> np.ndarray:
        return np.array(self.labels or (False,) * self.dim)

    def with_reals(self, values: Array, others: Array | float) -> Array:
        """Rows of all variables, from rows of the real ones and what the integers are to be."""
        places = np.maximum(np.cumsum(~np.array(self.is_integer), dtype=np.int32) - 1, 0)
        return jnp.where(np.array([self.is_integer]), others, values[:, places]) if any(self.is_integer) else values

    @property
    def has_wide_batches(self) -> bool:
        """Whether batches are as wide as a device or a user wants them, rather than narrow enough to waste little."""
        return self.lockstep or self.batch is not None

    @property
    def constraints(self) -> int:
        return self.form.constraints

    @property
    def parts(self) -> int:
        """The length of `Value.parts`."""
        return 1 + self.constraints + self.form.residuals

    def worst(self, *shape: int, xp: Any = jnp) -> Fitness:
        infinity = xp.full(shape, np.inf, self.value_type)
        return Fitness(infinity, infinity if self.constraints else None)

    def fitness(self, values: Value) -> Fitness:
        violation = jnp.mean(values.excess.astype(self.value_type), axis=1) if self.constraints else None
        return Fitness.of(values.f.astype(self.value_type), violation)


@dataclasses.dataclass(frozen=True)
class Job(ProblemSpec):
    """A problem with its budget and its other settings. Recipes read it, and compiled code never sees it."""

    budget: int
    capacity: int
    """The budget that arrays are sized for, so that nearby budgets share a program."""
    patience: int | None = None
    has_tolerance: bool = False
    is_noisy: bool = False
    jacobian_cost: int = 0
    """The evaluations that a point with its derivatives counts as, or 0 if there are none to be had."""
    skips_idle: bool = False
    """Whether idle lanes cost nothing."""
    has_spread: bool = False
    """Whether the search sets out from a small part of the box."""
    seconds_each: float = math.inf
    """The time that a time limit leaves for each evaluation of the budget, with the optimiser's work on it."""

    @property
    def spec(self) -> ProblemSpec:
        return ProblemSpec(**{field.name: getattr(self, field.name) for field in dataclasses.fields(ProblemSpec)})

    @property
    def may_stop_early(self) -> bool:
        return self.has_tolerance or self.patience is not None

    @property
    def at_capacity(self) -> "Job":
        return self.within(self.capacity)

    @property
    def most_rows(self) -> int:
        """The most points in a population or a batch whose size jaxde chooses, so that it always fits in memory."""
        return max(_MOST_COORDINATES // self.dim, 8)

    def in_batches(self, count: int) -> int:
        """Round up, so that this many points fill their batches."""
        return count + -count % (self.batch or 1)

    def within(self, budget: int) -> "Job":
        return dataclasses.replace(self, budget=budget)


def capacity_for(budget: int, dim: int) -> int:
    """The lowest rung of the ladder that holds this budget."""
    rungs = (*_LADDER, *(_LADDER[-1] * 4**step for step in range(1, 10)))
    return min(next(rung * dim for rung in rungs if rung * dim >= budget), LARGEST_COUNT)
