"""What a stage must do, and what it is told."""

import abc
import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.algorithm import Method
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.value import Value
from jaxde.stages.task import Task
from jaxde_kernels.bits import Stream

State = TypeVar("State")

# Each use of a batch's random numbers has a stream of its own.
ASKING, TELLING, CLOSING, NOISE, BEGINNING = range(5)
FILLING = 64  # those between are for detours

CPU_BATCHES = (64, 48, 32, 28, 24, 20, 16, 12, 8, 6, 5, 4, 3, 2, 1)


@dataclasses.dataclass(frozen=True)
class Now:
    """The run, as a stage sees it. Its counts are of evaluations."""

    task: Task
    lanes: int
    """The fixed number of points in a batch, live or idle."""
    box: Box
    x0: Array
    seed: Array
    """The run's."""
    batch_seed: Array
    spent: Array
    end: Array
    """When the stage must be done."""
    is_active: Array
    """If not, no lane may be live."""
    best: Fitness
    best_x: Array
    improved_at: Array
    origin: Array
    """Where a stage that begins now sets out from, if it needs a point."""
    spread: Array | None = None
    """How far from there to look, in half sides. None or 0 if that is not known."""
    target: Array | None = None
    noise: Array | None = None
    """The deviation of a value near the best point, if values are noisy. Infinite until it has been measured."""
    home: Box | None = None
    """Where to look first, if the task roams."""
    stderr: Array | None = None
    """Of the best value, if values are noisy. Infinite while that is a single sample."""

    @property
    def room(self) -> Array:
        return jnp.where(self.is_active, self.end - self.spent, 0)

    @property
    def lane_numbers(self) -> Array:
        return jnp.arange(self.lanes, dtype=jnp.int32)

    def live_of(self, waiting: Array) -> Array:
        """How many of so many points this batch has room for."""
        return jnp.minimum(jnp.minimum(waiting, self.lanes), self.room)

    def spread_or(self, usual: Array | float) -> Array | float:
        return usual if self.spread is None else jnp.where(self.spread > 0, self.spread, usual)

    def random(self, use: int) -> Stream:
        return Stream(self.batch_seed + np.array([0, use], np.uint32))


class Asked(NamedTuple):
    """A batch that is waiting for its values."""

    points: Array
    live: Array
    """How many of its first lanes count."""
    notes: Any = None
    wants_slopes: Array | None = None
    """Whether the live points need their derivatives too. None if they never do."""
    episodes: Array | None = None
    """Lanes with equal numbers here get the same key for their noise. With None, each gets a fresh one."""
    seen: Array | None = None
    """The engine's note of what the objective gets, where working that out again might give other last digits."""


class Told(NamedTuple):
    """A batch with its values."""

    points: Array
    live: Array
    notes: Any
    values: Value
    fitness: Fitness
    slopes: Array | None
    """For each of the first lanes, a row of derivatives for each of the value's parts."""

    @property
    def mask(self) -> Array:
        return jnp.arange(len(self.points), dtype=jnp.int32) < self.live

    @property
    def best_lane(self) -> Array:
        return self.fitness.argbest(self.mask)


class Centre(NamedTuple):
    """Where a stage is looking."""

    x: Array
    spread: Array
    """In half sides."""


class Verdict(NamedTuple):
    """The answer so far, from a stage that knows better than the best sample."""

    x: Array
    fitness: Fitness
    stderr: Array
    improved_at: Array
    has_reached_target: Array


@dataclasses.dataclass(frozen=True)
class Slopes:
    """How a stage uses derivatives."""

    lanes: int
    cost: int
    """The evaluations that a point counts as."""


class Stage(abc.ABC, Generic[State]):
    """Hands out points, learns their values, and says when it is finished. Equal stages share a program.

    From `begin` until it is finished, a stage has a live point whenever there is room. With none live, `tell` and
    `close` leave its state as it is, so that lanes of a `vmap` can idle.
    """

    @abc.abstractmethod
    def init(self, now: Now) -> State:
        """Its arrays, before it first begins."""

    @abc.abstractmethod
    def begin(self, state: State, now: Now) -> State:
        """Set out from here, perhaps not for the first time."""

    @abc.abstractmethod
    def ask(self, state: State, now: Now) -> Asked: ...

    @abc.abstractmethod
    def tell(self, state: State, now: Now, told: Told) -> State:
        """`now` counts the batch already."""

    def close(self, state: State, now: Now) -> State:
        """Conclude the round, if all of its points have their values."""
        return state

    def is_finished(self, state: State, now: Now) -> Array:
        return jnp.array(False)

    def is_wanted(self, state: State, now: Now) -> Array:
        """Whether a chain should begin it, rather than pass it by."""
        return jnp.array(True)

    @abc.abstractmethod
    def generations(self, state: State) -> Array:
        """Those completed, over all of its starts."""

    def centre(self, state: State, now: Now) -> Centre:
        return Centre(now.best_x, jnp.zeros((), now.task.dtype))

    def verdict(self, state: State) -> Verdict | None:
        """Only the outermost stage is asked."""
        return None

    # For planning.

    @abc.abstractmethod
    def lanes(self, task: Task) -> int:
        """The width of a batch that suits it."""

    def grain(self, task: Task) -> int:
        """A divisor of that: how many points a CPU evaluates at a time, so that few of them are idle."""
        return self.lanes(task)

    @abc.abstractmethod
    def most_steps(self, task: Task, lanes: int) -> int:
        """A bound on the batches in which it spends the task's budget, however often it begins."""

    def usual_steps(self, task: Task, lanes: int) -> int:
        return -(-task.budget // lanes)

    @property
    def batches_per_close(self) -> int:
        """In lockstep, where no loop may wait to learn the length of a round."""
        return 1

    @property
    def kinds(self) -> int:
        """How many different stages it is made of, each with code of its own."""
        return 1

    @property
    def slopes(self) -> Slopes | None:
        return None

    @property
    def finale(self) -> int:
        """The evaluations that it keeps for its end, and that must not be cut short."""
        return 0


class Recipe(Method):
    """A method that is more than the generations of one `Algorithm`."""

    @abc.abstractmethod
    def recipe(self, task: Task) -> Stage[Any]: ...


def steps_in_rounds(budget: int, smallest: int, lanes: int) -> int:
    """A bound on the batches, if a round has at least `smallest` points and ends with a batch of its own."""
    worst = max(smallest, lanes + 1)
    return max(-(-budget * -(-size // lanes) // size) for size in (smallest, worst, -(-worst // lanes) * lanes + 1)) + 1
