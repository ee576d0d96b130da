"""The generations of a differential evolution method, as a stage."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.algorithm import Algorithm, Batch, Generation, in_types_of
from jaxde.core.known import Known
from jaxde.core.pool import VACANT, Pool
from jaxde.core.pytree import pytree, static
from jaxde.core.sizes import Schedule, Sizes, generation_counts
from jaxde.operators import collapse
from jaxde.operators.epsilon import Rule, while_spread_out
from jaxde.stages.spec import Job, ProblemSpec
from jaxde.stages.stage import (
    ASKING,
    CLOSING,
    CPU_BATCHES,
    MOST_PADDING,
    TELLING,
    Centre,
    EvaluatedBatch,
    Needs,
    Proposal,
    Stage,
    StepContext,
    describing_population,
)
from jaxde_kernels.bits import Stream
from jaxde_kernels.lanes import either, select, unless_spared, usually_changed_if, when, zeros_of
from jaxde_kernels.linear import product
from jaxde_kernels.loops import with_piece
from jaxde_kernels.masked import put_first, take, unlisted

# RDEx loses nothing measurable when this many trials are built at once, however few its members.
HARMLESS_BATCH = 16
_STUCK = -1  # as an ε it excuses nothing, like 0


class Clock(NamedTuple):
    """Where the generation under way stands."""

    origin: Array
    """The evaluations spent before the first population."""
    first_size: Array
    began_at: Array
    size: Array
    told: Array
    """How many of its trials have their values."""
    first_free: Array
    """Where its trials begin among the free slots."""
    level: Array | None
    """The generation's ε, if there are constraints. It is negative while the population is stuck."""
    generations: Array


class EvolutionState(NamedTuple):
    pool: Pool
    free: Array
    method: Any
    clock: Clock
    success_rate: Array | None = None
    """The share of the last generation's trials that entered the population, if diagnostics are kept."""


@pytree
class Evolution(Stage[EvolutionState]):
    """The population shrinks from where the stage begins to where it must end."""

    schedule: Schedule
    """The planned sizes. With fewer evaluations than were planned, the evolution begins with fewer members."""
    settings: dict[str, Any]
    """The method's settings that the program takes as inputs."""
    method: Algorithm[Any, Any] = static()
    sizes: Sizes = static()
    """What the arrays have room for."""
    epsilon: Rule = static()
    is_stuck: Callable[[Generation, Array], Array] | None = static(default=None)
    """Under constraints, a test of the members' slots. While it holds, no violation is excused and some trials hop."""

    @staticmethod
    def of(algorithm: Algorithm[Any, Any], job: Job) -> "Evolution":
        """A method alone, with the handling of constraints that suits those whose papers have none."""
        sizes = room = algorithm.sizes(job.dim, job.budget)
        if job.given > sizes.first:
            raise ValueError(
                f"x0 has {job.given} points but the algorithm's population is {sizes.first}: raise it, or pass fewer"
            )
        if type(algorithm).__module__.startswith("jaxde."):  # a user's variant may use the budget to shape an array
            room = dataclasses.replace(sizes, budget=10_000 * job.dim)
        algorithm, settings = algorithm.split()
        return Evolution(sizes.schedule(), settings, algorithm, room, while_spread_out, collapse.has_collapsed)

    @property
    def algorithm(self) -> Algorithm[Any, Any]:
        """The method with its traced settings in place."""
        return self.method.with_settings(self.settings)

    @property
    def _first_slots(self) -> Array:
        return jnp.arange(1, 1 + self.sizes.first * self.sizes.brood, dtype=jnp.int32)

    def init(self, context: StepContext) -> EvolutionState:
        method, zero = self.algorithm.init(self.sizes, context.box, context.spec.worst()), jnp.int32(0)
        method = jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), method)  # not weak
        rows = 1 + len(self._first_slots) + sum(len(slots) for slots in self.algorithm.kept(method))
        # The first population waits in the slots of the first trials, which follow the vacant one.
        points = context.box.at(Stream(context.seed).uniform(rows, context.spec.dim, dtype=context.spec.dtype))
        points = context.box.clip(with_piece(points, 1, context.x0))
        level = jnp.zeros((), context.spec.value_type) if context.spec.constraints else None
        clock = Clock(zero, zero, zero, jnp.int32(self.sizes.first), zero, zero, level, zero)
        success_rate = jnp.float32(0) if context.spec.is_watched else None
        return EvolutionState(Pool(points, context.spec.worst(rows)), self._first_slots, method, clock, success_rate)

    def begin(self, state: EvolutionState, context: StepContext, start: Centre) -> EvolutionState:
        planned, blank = self.schedule, self.init(context)
        share = (context.end - context.spent).astype(jnp.float32) / planned.budget
        size = jnp.rint(planned.first * jnp.sqrt(share)).astype(jnp.int32)
        size = self.sizes.in_steps(jnp.clip(size, max(self.sizes.last, context.spec.given), planned.first))
        clock = blank.clock._replace(
            origin=context.spent,
            first_size=size,
            began_at=context.spent,
            size=size,
            generations=state.clock.generations,
        )
        state = blank._replace(pool=Pool(state.pool.points, blank.pool.scores), clock=clock)
        return state if context.known is None else self._with_known(state, context.known, context)

    def _with_known(self, state: EvolutionState, known: Known, context: StepContext) -> EvolutionState:
        """Up to half of the very first population is known points, told as if they had just been evaluated."""
        count = jnp.minimum((state.clock.size - context.spec.given) // 2, known.count)
        count = jnp.where(state.clock.generations == 0, count, 0)
        context = dataclasses.replace(context, lanes=self.sizes.first // 2)
        notes = zeros_of(jax.eval_shape(lambda: self.ask(state, context).notes))
        (x, fitness) = known.sample(context.lanes, count)
        state = self._observed(state, context, Pool(x, fitness), count, notes)
        points = with_piece(state.pool.points, 1 + count, context.box.clip(context.x0))
        return state._replace(pool=Pool(points, state.pool.scores))

    def _length(self, clock: Clock) -> Array:
        """The trials of the generation."""
        return (
            clock.size if self.sizes.brood == 1 else clock.size * jnp.where(self._is_first(clock), 1, self.sizes.brood)
        )

    def _is_first(self, clock: Clock) -> Array:
        return clock.began_at == clock.origin

    def _slots(self, state: EvolutionState, trials: Array) -> Array:
        return take(state.free, jnp.minimum(state.clock.first_free + trials, len(state.free) - 1))

    def generation(self, state: EvolutionState, context: StepContext, use: int) -> Generation:
        clock = state.clock
        span, first = context.end - clock.origin, self._is_first(clock)
        schedule = self.schedule.adjusted(clock.first_size, self.sizes.last, span)
        next_size = jnp.minimum(self.sizes.after(context.spent - clock.origin, schedule), clock.size)
        return Generation(
            box=context.box,
            pool=state.pool,
            random=context.random(use),
            best=context.best,
            trials=self._slots(state, jnp.arange(len(state.free), dtype=jnp.int32)),
            room=self.sizes.first,
            size=clock.size,
            progress=(clock.began_at - clock.origin).astype(jnp.float32) * schedule.progress,
            first=first,
            next_size=jnp.where(first, clock.size, next_size),
            next_progress=(context.spent - clock.origin).astype(jnp.float32) * schedule.progress,
            level=clock.level,
            next_level=clock.level,
            planned_generations=schedule.generations,
            labels=context.spec.labels,
        )

    def _batch(self, state: EvolutionState, context: StepContext, live: Array) -> Batch:
        index = context.next_of_round(state.clock.told, self._length(state.clock))
        return Batch(index, self._slots(state, index), context.lane_numbers < live)

    def ask(self, state: EvolutionState, context: StepContext) -> Proposal:
        length = self._length(state.clock)
        most = self._live_lanes(length, context.spec, context.lanes, jnp)
        live = jnp.minimum(jnp.minimum(length - state.clock.told, context.room), most)
        generation, batch = self.generation(state, context, ASKING), self._batch(state, context, live)
        proposed, notes = self.algorithm.propose(state.method, generation, batch)
        proposed = proposed.astype(context.spec.dtype)
        if self.is_stuck and generation.level is not None:
            hopping = functools.partial(collapse.with_hops, generation, proposed)
            proposed = either(generation.level == _STUCK, hopping, lambda: proposed)

        def sampled() -> Array:
            """Random points, for a first population and for as long as every evaluation has failed."""
            anywhere = context.box.at(generation.random.uniform(*proposed.shape).astype(proposed.dtype))
            if context.best.violation is not None:  # if the constraints can be told, half of the trials follow them
                follows = (
                    ~generation.first & ~context.best.is_blank & (generation.random.uniform(context.lanes, 1) < 0.5)
                )
                anywhere = jnp.where(follows, proposed, anywhere)
            return jnp.where(state.clock.generations == 0, state.pool.x(batch.slots), anywhere)

        return Proposal(either(generation.first | context.best.failed, sampled, lambda: proposed), live, notes)

    def tell(self, state: EvolutionState, context: StepContext, told: EvaluatedBatch) -> EvolutionState:
        return self.close(self.observe(state, context, told), context)

    def observe(self, state: EvolutionState, context: StepContext, told: EvaluatedBatch) -> EvolutionState:
        return self._observed(state, context, Pool(told.points, told.fitness), told.live, told.notes)

    def _observed(
        self, state: EvolutionState, context: StepContext, trials: Pool, live: Array, notes: Any
    ) -> EvolutionState:
        batch = self._batch(state, context, live)
        pool = jax.tree.map(lambda old, new: put_first(old, batch.slots, new, live), state.pool, trials)
        state = state._replace(pool=pool)
        method = self.algorithm.observe(state.method, self.generation(state, context, TELLING), batch, notes)
        method = in_types_of(state.method, method, "observe")
        return state._replace(method=method, clock=state.clock._replace(told=state.clock.told + live))

    def close(self, state: EvolutionState, context: StepContext) -> EvolutionState:
        """Select, adapt and shrink, if every trial of the generation has its value."""

        def closed(rest: tuple[Any, ...]) -> tuple[Any, ...]:
            return self._next_generation(EvolutionState(state.pool, *rest), context)[1:]

        return EvolutionState(
            state.pool, *usually_changed_if(state.clock.told == self._length(state.clock), closed, state[1:])
        )

    def _next_generation(self, state: EvolutionState, context: StepContext) -> EvolutionState:
        generation = self.generation(state, context, CLOSING)
        generation = dataclasses.replace(generation, next_level=self._next_level(state, generation))
        method = in_types_of(state.method, self.algorithm.update(state.method, generation), "update")
        clock = state.clock._replace(
            began_at=context.spent,
            size=generation.next_size,
            told=jnp.int32(0),
            level=generation.next_level,
            generations=state.clock.generations + 1,
        )
        # On a CPU, small generations share one search for free slots.
        used = state.clock.first_free + state.clock.told
        free, first_free = unless_spared(
            used + self._length(clock) > len(state.free),
            lambda: (state.pool.free_slots(self.algorithm.kept(method), len(state.free)), jnp.int32(0)),
            lambda: (state.free, used),
        )
        success_rate = self._success_rate(state, method, generation) if context.spec.is_watched else None
        return EvolutionState(state.pool, free, method, clock._replace(first_free=first_free), success_rate)

    def _success_rate(self, state: EvolutionState, method: Any, generation: Generation) -> Array:
        members, length = self.algorithm.kept(method)[0], self._length(state.clock)
        is_member = ~unlisted(len(state.pool.points), jnp.where(generation.alive, members, VACANT))
        entered = take(is_member, generation.trials) & (lax.iota(jnp.int32, len(generation.trials)) < length)
        return jnp.where(generation.first, 0, jnp.sum(entered, dtype=jnp.float32) / length.astype(jnp.float32))

    def _next_level(self, state: EvolutionState, generation: Generation) -> Array | None:
        population = self.algorithm.kept(state.method)[0]
        members = jnp.where(generation.first, generation.offspring, population)
        if (violations := state.pool.fitness(members).violation) is None:
            return None
        level = self.epsilon(violations, generation.size, generation.next_progress)
        return jnp.where(self.is_stuck(generation, members), _STUCK, level) if self.is_stuck else level

    def is_finished(self, state: EvolutionState, context: StepContext) -> Array:
        return jnp.array(False) if context.tolerance is None else self.members_agree(state, context.tolerance)

    def members_agree(self, state: EvolutionState, tolerance: Array | float) -> Array:
        """Whether a generation has just ended with all values within `tolerance`, and all violations equal."""

        def agree() -> Array:
            members, alive = self.members(state)
            fitness = state.pool.fitness(jnp.where(alive, members, members[0]))
            are_close = jnp.ptp(fitness.f) <= tolerance
            return are_close if fitness.violation is None else are_close & (jnp.ptp(fitness.violation) == 0)

        return when((state.clock.told == 0) & ~self._is_first(state.clock), agree, jnp.array(False))

    def generations(self, state: EvolutionState) -> Array:
        return state.clock.generations

    def members(self, state: EvolutionState) -> tuple[Array, Array]:
        """The members' slots, and which of those count. There are none until the first population has its values."""
        slots = self.algorithm.kept(state.method)[0]
        return slots, (jnp.arange(len(slots), dtype=jnp.int32) < state.clock.size) & ~self._is_first(state.clock)

    def centre(self, state: EvolutionState, context: StepContext) -> Centre:
        slots, alive = self.members(state)
        z, weights = context.box.centred(state.pool.x(slots)), alive.astype(context.spec.dtype) / state.clock.size
        mean = product(weights, z)[None]
        spread = jnp.sqrt(jnp.mean(product(weights, (z - mean) ** 2)))
        anywhere = Centre(context.best_x, jnp.ones_like(spread))
        return select(alive[0], Centre(context.box.clip(context.box.at(0.5 + 0.5 * mean))[0], spread), anywhere)

    def diagnostics(self, state: EvolutionState, context: StepContext) -> dict[str, Array]:
        (slots, alive), pool = self.members(state), state.pool
        counts = {"generation": state.clock.generations, "success_rate": jnp.asarray(state.success_rate)}
        found = describing_population(pool.x(slots), pool.fitness(slots), alive, context) | counts
        return found | self.algorithm.diagnostics(state.method)

    def _live_lanes(self, trials: Any, spec: ProblemSpec, lanes: int, xp: Any) -> Any:
        """The most in one batch of a generation."""
        if not spec.has_wide_batches:
            return lanes
        return xp.minimum(xp.maximum(-(-trials // self.algorithm.least_batches), HARMLESS_BATCH), lanes)

    def _steps(self, sizes: Sizes, spec: ProblemSpec, lanes: int) -> int:
        counts = generation_counts(sizes)
        return sum(repeats * -(-trials // int(self._live_lanes(trials, spec, lanes, np))) for trials, repeats in counts)

    def describe(self, job: Job) -> list[str]:
        return [f"differential evolution ({type(self.method).__name__}, with up to {self.schedule.first:,} members)"]

    def needs(self, job: Job) -> Needs:
        """An accelerator takes the widest batch that the method allows; a CPU, the widest that wastes little."""
        widest = -(-self.sizes.first * self.sizes.brood // self.method.least_batches)
        most_points = math.inf if job.skips_idle or job.has_wide_batches else MOST_PADDING * self.sizes.budget
        suitable = (n for n in CPU_BATCHES if n <= widest and n * self._steps(self.sizes, job, n) <= most_points)
        return Needs(next(suitable), widest)

    def usual_steps(self, job: Job, lanes: int) -> int:
        planned = dataclasses.replace(self.sizes, first=self.schedule.first, budget=self.schedule.budget)
        return self._steps(planned, job, lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        return self.usual_steps(job, lanes)
