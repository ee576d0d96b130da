"""What an algorithm must do, and what it is told."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.method import FEWEST_MEMBERS, Method
from jaxde.core.pool import Pool
from jaxde.core.sizes import Sizes
from jaxde_kernels.bits import Stream
from jaxde_kernels.rows import build_rows

State = TypeVar("State")
Notes = TypeVar("Notes")


@dataclasses.dataclass(frozen=True)
class Generation:
    """The generation under way, as an algorithm sees it. A point is named by its slot, which is its row in the pool.

    Attributes:
        box: The bounds.
        pool: All points. `pool.x(slots)` looks them up.
        random: Draws `uniform`, `normal` and `cauchy` numbers of any shape.
        best: The best fitness so far.
        trials: The slot of each trial.
        room: The length of a population's array, which is the size of the first one.
        size: How many members are alive.
        progress: The share of the budget that was spent when it began, which is the papers' t.
        first: Whether its trials are the first population, whatever the algorithm proposes.
        next_size: The next generation's size.
        next_progress: Its progress.
        level: The ε under which a violation counts as none, if there are constraints.
        next_level: The next generation's ε.
        planned_generations: How many the budget has room for, after the first population.
        labels: Marks the variables that are whole numbers with no order.

    Example:
        >>> print(now.size, now.fitness(members.slots).f)
        4 [1. 2. 3. 4.]
    """

    box: Box
    pool: Pool
    random: Stream
    best: Fitness
    trials: Array
    room: int
    size: Array
    progress: Array
    first: Array
    next_size: Array
    next_progress: Array
    level: Array | None
    next_level: Array | None
    planned_generations: Array | None = None
    labels: tuple[bool, ...] | None = None

    def fitness(self, slots: Array) -> Fitness:
        """The fitness of these slots, with the violations that this generation excuses counted as none."""
        return self.pool.fitness(slots).relaxed(self.level)

    def for_each_trial(self, batch: "Batch", build: Callable[..., Any], *columns: Any) -> Any:
        """`build(now, *columns)`, where each array of `columns` and of the result has a row for each lane.

        A CPU calls it with one live lane at a time, which is twice as fast. Idle lanes may get anything.
        """

        def with_stream(random: Stream, *rows: Any) -> Any:
            return build(dataclasses.replace(self, random=random), *rows)

        return build_rows(with_stream, self.random, batch.live, *columns)

    @property
    def alive(self) -> Array:
        """Which positions of a population count."""
        return jnp.arange(self.room, dtype=jnp.int32) < self.size

    @property
    def offspring(self) -> Array:
        """The trials, one for each position of a population."""
        return self.trials[: self.room]


@dataclasses.dataclass(frozen=True)
class Batch:
    """The trials of a generation that are built and evaluated together. Each place in a batch is called a lane.

    Attributes:
        index: Each lane's place among the generation's trials, and so its parent's rank. In range for idle lanes too.
        slots: The slot of its trial.
        live: Whether it counts.

    Example:
        >>> parents = members.at(batch.index)
        >>> now.pool.x(parents).shape == (len(batch), now.box.dim)
        True
    """

    index: Array
    slots: Array
    live: Array

    def __len__(self) -> int:
        return len(self.index)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Algorithm(Method, Generic[State, Notes]):
    """A differential evolution method's settings, and pure functions of its state.

    A generation is `propose` and `observe` for each batch, then `update`. The first population takes the
    same path: it arrives as the trials of a generation whose members are all vacant.

    Example:
        >>> class Jitter(parts.Algorithm):
        ...     def default_population(self, dim):
        ...         return 20
        ...     def init(self, sizes, box, worst):
        ...         return parts.Population.empty(sizes.first)
        ...     def kept(self, members):
        ...         return (members.slots,)
        ...     def propose(self, members, now, batch):
        ...         parents = now.pool.x(members.at(batch.index))
        ...         return parents + 0.1 * now.random.normal(*parents.shape), None
        ...     def update(self, members, now):
        ...         return members.selected(now, parts.judge(now, now.offspring, members.slots, now.alive))
        >>> print(jaxde.minimize(jnp.sum, [-1, -1], 1, algorithm=Jitter(), max_evals=1000).x)
        [-1. -1.]
    """

    least_batches: ClassVar[int] = 1
    """More than 1 if later trials of a generation must see the results of earlier ones."""
    shrinks: ClassVar[bool] = True
    rounds_sizes: ClassVar[bool] = False
    """Whether sizes are rounded to the nearest, rather than down."""

    def sizes(self, dim: int, budget: int) -> Sizes:
        first = self.population or max(self.default_population(dim), FEWEST_MEMBERS)
        return Sizes(first, min(self.last_size, first) if self.shrinks else first, budget, self.rounds_sizes)

    @property
    def last_size(self) -> int:
        """The size that the population shrinks to."""
        return FEWEST_MEMBERS

    @abc.abstractmethod
    def default_population(self, dim: int) -> int:
        """The paper's first population."""

    @abc.abstractmethod
    def init(self, sizes: Sizes, box: Box, worst: Fitness) -> State:
        """The state before any evaluation, with room for `sizes.first` members."""

    @abc.abstractmethod
    def kept(self, state: State) -> tuple[Array, ...]:
        """Every set of slots that outlives a generation, the population first. Other rows are reused."""

    @abc.abstractmethod
    def propose(self, state: State, now: Generation, batch: Batch) -> tuple[Array, Notes]:
        """A trial point for each lane, and any pytree of notes on how they were made."""

    def observe(self, state: State, now: Generation, batch: Batch, notes: Notes) -> State:
        """Learn from a batch that was just evaluated. Idle lanes must leave the state as it is."""
        return state

    @abc.abstractmethod
    def update(self, state: State, now: Generation) -> State:
        """Select, adapt and shrink, once every trial is evaluated."""

    def diagnostics(self, state: State) -> dict[str, Array]:
        """The method's own quantities, which `Solver.diagnostics` adds to those of the population."""
        return {}


def in_types_of(before: State, after: State, step: str) -> State:
    """The state that a method's `step` has returned, with the float types that it had. Other changes are refused."""
    forms: list[Any] = [jax.tree.structure(state) for state in (before, after)]
    if forms[0] != forms[1]:
        raise TypeError(f"{step} returned a {forms[1]}, but init a {forms[0]}: keep to one form")

    def converted(path: Any, old: Array, new: Any) -> Array:
        is_alike = jnp.result_type(new).kind == old.dtype.kind or old.dtype.kind == "f"
        if not is_alike or jnp.shape(new) != old.shape:
            raise TypeError(
                f"state{jax.tree_util.keystr(path)} is {jax.typeof(old).str_short()} in init, but "
                f"{jax.typeof(new).str_short()} after {step}: a state's arrays must keep their shapes and kinds"
            )
        return old if new is old else jax.lax.convert_element_type(new, old.dtype)

    return jax.tree.map_with_path(converted, before, after)
