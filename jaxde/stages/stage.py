"""What a stage must do, and what it is told."""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.known import Known
from jaxde.core.method import Method
from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.stages.spec import Job, ProblemSpec
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.lanes import Tree
from jaxde_kernels.masked import put, take

State = TypeVar("State")

# Each use of a batch's random numbers has a stream of its own.
ASKING, TELLING, CLOSING, NOISE, BEGINNING = range(5)
FILLING = 64  # those between are for detours

CPU_BATCHES = (64, 48, 32, 28, 24, 20, 16, 12, 8, 6, 5, 4, 3, 2, 1)
MOST_PADDING = 1.15
"""The points that a CPU may evaluate for each one that counts."""


@dataclasses.dataclass(frozen=True)
class StepContext:
    """The run, as a stage sees it. Its counts are of evaluations."""

    spec: ProblemSpec
    lanes: int
    """The fixed number of points in a batch, live or idle."""
    space: Space
    box: Box
    """The part of the space to search, in its coordinates, as all points are."""
    x0: Array
    seed: Array
    """The seed of the whole run."""
    batch_seed: Array
    spent: Array
    end: Array
    """When the stage must be done."""
    is_active: Array
    """Whether the stage is running. If it is not, no lane may be live."""
    best: Fitness
    best_x: Array
    improved_at: Array
    tolerance: Array | None
    """The gain on the best value that does not count, under `atol` or `rtol`."""
    known: Known | None
    recorded: dict[str, Any]
    """The state of each recorder, by its name, from which a stage can take up what an earlier search has found."""

    @property
    def whole_steps(self) -> Array:
        """How far each coordinate of the best point moves if its variable grows by 1."""
        return self.space.whole_steps(self.space.seen(self.best_x[None], self.x0[:0])[0])

    @property
    def room(self) -> Array:
        return jnp.where(self.is_active, self.end - self.spent, 0)

    @property
    def lane_numbers(self) -> Array:
        return jnp.arange(self.lanes, dtype=jnp.int32)

    def live_of(self, waiting: Array) -> Array:
        """How many of the `waiting` points this batch has room for."""
        return jnp.minimum(jnp.minimum(waiting, self.lanes), self.room)

    def next_of_round(self, told: Array, length: Array | int) -> Array:
        """Each lane's place in a round of points, of which `told` have their values. Idle lanes repeat the last."""
        return jnp.minimum(told + self.lane_numbers, length - 1)

    def after_x0(self, points: Array) -> Array:
        """A batch in which the points of `x0` that have not been evaluated yet replace the first ones."""
        if not (given := self.spec.given):
            return points
        is_given = (self.spent + self.lane_numbers < given)[:, None]
        return jnp.where(is_given, take(self.x0, self.next_of_round(self.spent, given)), points)

    def seeds_of_part(self, number: Array | int) -> dict[str, Any]:
        """The fields that give one of several stages in a batch random numbers of its own."""
        return {"seed": fold(self.seed, number), "batch_seed": fold(self.batch_seed, number)}

    def for_part(self, number: int, lanes: int) -> "StepContext":
        """The context of one of several stages that share a batch."""
        return dataclasses.replace(self, lanes=lanes, **self.seeds_of_part(number))

    def random(self, use: int) -> Stream:
        return Stream(jnp.stack([self.batch_seed[0], self.batch_seed[1] + np.uint32(use)]))


class Proposal(NamedTuple):
    """A batch that is waiting for its values."""

    points: Array
    live: Array
    """How many of its first lanes count."""
    notes: Any = None
    wants_jacobian: Array | None = None
    """Whether the live points need their derivatives too. None if they never do."""
    episodes: Array | None = None
    """Lanes with equal numbers here get the same key for their noise. With None, each gets a fresh one."""
    seen: Array | None = None
    """Set by the engine: the points in the user's units, if any variable is rounded or searched by its logarithm."""
    keys: Array | None = None
    """Set by the engine: the two words of each lane's key, if the objective takes one."""

    @property
    def x(self) -> Array:
        """The points that the objective gets."""
        return self.points if self.seen is None else self.seen


class EvaluatedBatch(NamedTuple):
    """A batch with its values."""

    points: Array
    live: Array
    notes: Any
    values: Value
    fitness: Fitness
    jacobian: Array | None
    """For each of the first `Needs.jacobian_lanes` points, a row of derivatives for each of the value's parts."""

    @property
    def mask(self) -> Array:
        return jnp.arange(len(self.points), dtype=jnp.int32) < self.live

    def part(self, lanes: Array, live: Array, notes: Any) -> "EvaluatedBatch":
        """The batch of a stage that had these lanes."""
        points, values, fitness, jacobian = jax.tree.map(
            lambda rows: take(rows, lanes), (self.points, self.values, self.fitness, self.jacobian)
        )
        return EvaluatedBatch(points, live, notes, values, fitness, jacobian)

    def collected(self, round_so_far: Tree, told: Array, rows: Tree, where: Array | bool = True) -> Tree:
        """Store a row for each live lane in the arrays of a round, after the `told` that they have already."""
        places = told + jnp.arange(len(self.points), dtype=jnp.int32)
        return jax.tree.map(lambda old, new: put(old, places, new, self.mask & where), round_so_far, rows)

    @property
    def best_lane(self) -> Array:
        return self.fitness.argbest(self.mask)


class Centre(NamedTuple):
    """Where a stage is looking, or where it is to begin."""

    x: Array
    spread: Array
    """How widely the stage is looking, in half sides, or 0 if that is not known."""

    @staticmethod
    def at(x: Array) -> "Centre":
        return Centre(x, jnp.zeros((), x.dtype))

    def spread_or(self, usual: Array | float) -> Array:
        return jnp.where(self.spread > 0, self.spread, usual)


class Needs(NamedTuple):
    """What a stage asks of whatever runs it. A stage made of stages passes on the needs of all."""

    lanes: int
    """The width of a batch that suits it on a CPU. It depends on the job's capacity, and never on its budget."""
    widest: int = 0
    """The most lanes that it can fill, if that is more."""
    jacobian_cost: int = 0
    """The evaluations that a point with its derivatives counts as, or 0 if it never asks for them."""
    reserve: int = 0
    """The evaluations that it keeps for its end, and that must not be cut short."""
    kinds: int = 1
    """How many different stages it is made of, each with code of its own."""
    jacobian_lanes: int = 0
    """The most points of a batch that it asks derivatives of."""

    @staticmethod
    def of_all(each: list["Needs"]) -> "Needs":
        lanes, widest, costs, reserves, kinds, jacobian_lanes = zip(*each, strict=True)
        return Needs(max(lanes), max(widest), max(costs), sum(reserves), sum(kinds), max(jacobian_lanes))


class Stage(abc.ABC, Generic[State]):
    """Hands out points, learns their values, and says when it is finished.

    A stage is a pytree. Its numbers are leaves, so stages that differ only in those share a compiled program.

    From `begin` until it is finished, it has a live point whenever there is room. A batch with no live point leaves
    its state as it is, so that lanes of a `vmap` can idle.
    """

    title: ClassVar[str]

    @abc.abstractmethod
    def init(self, context: StepContext) -> State:
        """Make its arrays, before it first begins."""

    @abc.abstractmethod
    def begin(self, state: State, context: StepContext, start: Centre) -> State:
        """Set out from `start`, perhaps not for the first time."""

    @abc.abstractmethod
    def ask(self, state: State, context: StepContext) -> Proposal: ...

    @abc.abstractmethod
    def tell(self, state: State, context: StepContext, told: EvaluatedBatch) -> State:
        """Take a batch, which `context` counts already, and conclude the round if that completes it."""

    def is_finished(self, state: State, context: StepContext) -> Array:
        return jnp.array(False)

    def reporting(self, state: State) -> list[tuple["Stage[Any]", Any]]:
        """The stages inside it, with their states, that answer the questions below unless it does so itself."""
        return []

    def generations(self, state: State) -> Array:
        """Count the generations completed, over all of its starts."""
        return sum((stage.generations(own) for stage, own in self.reporting(state)), jnp.int32(0))

    def fresh_starts(self, state: State) -> Array:
        """Count the times that it has set out anew, with no regard for the best point."""
        return sum((stage.fresh_starts(own) for stage, own in self.reporting(state)), jnp.int32(0))

    def is_polishing(self, state: State) -> Array:
        """Whether the stage is close to the run's best point, so that its values do not confirm that point."""
        return next((stage.is_polishing(own) for stage, own in self.reporting(state)), jnp.array(False))

    def centre(self, state: State, context: StepContext) -> Centre:
        return next((stage.centre(own, context) for stage, own in self.reporting(state)), Centre.at(context.best_x))

    def findings(self, state: State, context: StepContext) -> dict[str, Any]:
        """What the stage reports to the recorders and the rules, by name. "status" says why it has finished."""
        return {name: it for stage, own in self.reporting(state) for name, it in stage.findings(own, context).items()}

    def diagnostics(self, state: State, context: StepContext) -> dict[str, Array]:
        """What `Solver.diagnostics` shows of it."""
        return [{}, *filter(None, (stage.diagnostics(own, context) for stage, own in self.reporting(state)))][-1]

    # For planning, on the host.

    def describe(self, job: Job) -> list[str]:
        """Say what it does, in a line, or in one for each of its parts."""
        return [self.title]

    def needs(self, job: Job) -> Needs:
        return Needs(lanes=1)

    def rounds(self, job: Job) -> tuple[int, ...]:
        """The lengths of the rounds of points that it repeats, if each must have its values before the next begins."""
        return ()

    def usual_steps(self, job: Job, lanes: int) -> int:
        """Estimate the batches in which it spends the job's budget."""
        rounds = self.rounds(job) or (lanes,)
        return -(-job.budget * sum(-(-length // lanes) for length in rounds) // sum(rounds))

    def most_steps(self, job: Job, lanes: int) -> int:
        """Bound the batches in which it spends the job's budget, however often it begins."""
        rounds = self.rounds(job)
        return steps_in_rounds(job.budget, min(rounds), lanes) if rounds else job.budget


class Recipe(Method):
    """A method that is more than the generations of one `Algorithm`."""

    @abc.abstractmethod
    def recipe(self, job: Job) -> Stage[Any]: ...

    def uses_derivatives(self, job: Job) -> bool:
        """Whether the recipe's own stages use derivatives. If not, descents are added after it."""
        return False


def describing_population(x: Array, fitness: Fitness, alive: Array, context: StepContext) -> dict[str, Array]:
    """The diagnostics of any population. Rows that are not `alive` repeat the best point, and have no value."""
    size, z = jnp.sum(alive, dtype=jnp.int32), jnp.where(alive[:, None], context.box.centred(x) / 2, 0)
    count = jnp.maximum(size, 1).astype(z.dtype)
    offsets = jnp.where(alive[:, None], z - jnp.sum(z, axis=0, keepdims=True) / count, 0)
    return {
        "population": jnp.where(alive[:, None], x, context.best_x[None]),
        "values": jnp.where(alive & ~fitness.failed, fitness.f, jnp.inf),
        "size": size,
        "diversity": jnp.sqrt(jnp.sum(offsets**2) / count / context.spec.dim),
    }


def steps_in_rounds(budget: int, smallest: int, lanes: int) -> int:
    """A bound on the batches, if a round has at least `smallest` points and ends with a batch of its own."""
    worst = max(smallest, lanes + 1)
    return max(-(-budget * -(-size // lanes) // size) for size in (smallest, worst, -(-worst // lanes) * lanes + 1)) + 1
