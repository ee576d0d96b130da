"""All that a run knows. Its arrays keep their shapes and types from step to step."""

from typing import Any, NamedTuple

from jax import Array

from jaxde.core.pool import Pool
from jaxde.core.space import Space
from jaxde.one_run.record import Record
from jaxde.operators.balance import Balance


class Clock(NamedTuple):
    """Where the round under way stands. A round is a generation, or a step of an algorithm's detour."""

    size: Array
    trials: Array | None
    """How many trials it has, if the algorithm ever departs from one for each member."""
    began_at: Array
    """The evaluations spent before it."""
    restarted_at: Array | None
    """The evaluations spent before the latest first population, if the algorithm ever starts over."""
    first_free: Array
    """Where its trials begin among the free slots."""
    level: Array | None
    """Its ε, if there are constraints."""

    @property
    def length(self) -> Array:
        return self.size if self.trials is None else self.trials

    @property
    def origin(self) -> Array | int:
        return 0 if self.restarted_at is None else self.restarted_at


class State(NamedTuple):
    seed: Array
    space: Space
    pool: Pool
    free: Array
    method: Any
    clock: Clock
    record: Record
    balance: Balance | None


class Asked(NamedTuple):
    """A batch that is waiting for its values."""

    live: Array
    """How many of its first lanes count."""
    notes: Any
