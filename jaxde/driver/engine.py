"""One run as a state machine, on flat vectors: hand out a batch, take its values, close the generation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.algorithm import Algorithm, Batch, Generation
from jaxde.core.space import Space
from jaxde.driver.values import Value
from jaxde.operators.epsilon import epsilon_level
import dataclasses
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pool import Pool
from jaxde.core.pytree import PyTree, pytree, static
from jaxde.core.result import Status
from jaxde.driver.plan import Plan
from jaxde.driver.record import Record, Recorder
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.lanes import either, select, varying_like, when
from jaxde_kernels.masked import put, take


class Clock(NamedTuple):
    """Where the generation under way stands."""

    size: Array
    began_at: Array
    """The evaluations spent before it."""
    first_free: Array
    """Where its trials begin among the free slots."""
    level: Array | None
    """Its ε, if there are constraints."""


class State(NamedTuple):
    """All that a run knows. Its arrays keep their shapes and types from step to step."""

    seed: Array
    space: Space
    pool: Pool
    free: Array
    method: Any
    clock: Clock
    record: Record


class Asked(NamedTuple):
    """A batch that is waiting for its values."""

    live: Array
    """How many of its first lanes count."""
    notes: Any


@pytree
class Engine:
    """Drives any algorithm. Each method leaves a finished state as it is, so lanes of a `vmap` can idle."""

    space: Space
    x0: Array
    recorder: Recorder
    layout: Layout = static()
    algorithm: Algorithm = static()
    plan: Plan = static()
    value_type: np.dtype = static()
    constraints: int = static()

    def start(self, seed: Array) -> State:
        size = self.plan.sizes.first
        space, status = self._vetted_space()
        box, infinity = space.searched, jnp.array(jnp.inf, self.value_type)
        worst = Fitness(infinity, infinity if self.constraints else None)
        method = self.algorithm.init(size, box, worst)
        rows = 1 + size + sum(len(slots) for slots in self.algorithm.kept(method))
        # The first population waits in the slots of the first trials, which follow the vacant one.
        points = box.at(Stream(seed).uniform(rows, box.dim, dtype=self.layout.dtype))
        points = box.clip(points.at[1 : 1 + len(self.x0)].set(self.x0))
        pool = Pool(points, worst.map(lambda leaf: jnp.full(rows, leaf)))
        free, zero = jnp.arange(1, 1 + size, dtype=jnp.int32), jnp.int32(0)
        clock = Clock(jnp.int32(size), zero, zero, jnp.zeros_like(infinity) if self.constraints else None)
        record = self.recorder.start(space.rounded(points[1:2])[0], worst, status)
        state = State(seed, space, pool, free, method, clock, record)
        return varying_like(lambda: record.running & (record.x[0] > 0), state)

    def _vetted_space(self) -> tuple[Space, Array]:
        """A safe space, and the status that bad traced inputs call for."""
        space, sound = self.space.vetted()
        target, status = self.recorder.target, jnp.int32(Status.RUNNING)
        for fine, fault in (
            (target is None or ~jnp.isnan(target), Status.INVALID_TARGET),
            (jnp.all(space.holds(self.x0)), Status.INVALID_X0),
            (sound, Status.INVALID_BOUNDS),
        ):
            status = jnp.where(fine, status, jnp.int32(fault))
        return space, status

    def _generation(self, state: State, stream: int) -> Generation:
        clock, spent, sizes = state.clock, state.record.nfev, self.plan.sizes
        first = clock.began_at == 0
        seed = fold(state.seed, spent)
        return Generation(
            box=state.space.searched,
            pool=state.pool,
            random=Stream(seed + np.array([0, stream], np.uint32)),
            best=state.record.best,
            trials=self._slots(state, jnp.arange(sizes.first, dtype=jnp.int32)),
            size=clock.size,
            progress=clock.began_at.astype(jnp.float32) / sizes.budget,
            first=first,
            next_size=jnp.where(first, clock.size, sizes.after(spent)),
            next_progress=spent.astype(jnp.float32) / sizes.budget,
 level=clock.level, next_level=clock.level,       )

    def _slots(self, state: State, trials: Array) -> Array:
        return take(state.free, jnp.minimum(state.clock.first_free + trials, len(state.free) - 1))

    def _batch(self, state: State, count: Array) -> Batch:
        lanes = jnp.arange(self.plan.lanes, dtype=jnp.int32)
        index = jnp.minimum(state.record.nfev - state.clock.began_at + lanes, state.clock.size - 1)
        return Batch(index, self._slots(state, index), lanes < count)

    def trials_left(self, state: State) -> Array:
        """How many evaluations the generation still needs."""
        return state.clock.size - (state.record.nfev - state.clock.began_at)

    def ask(self, state: State) -> tuple[PyTree, Asked, State]:
        """The next batch."""
        affordable = jnp.minimum(self.trials_left(state), self.plan.sizes.budget - state.record.nfev)
        count = jnp.minimum(affordable, self.plan.live_lanes(state.clock.size))
        count = jnp.where(state.record.running, count, 0)
        now, batch = self._generation(state, stream=0), self._batch(state, count)
        proposed, notes = self.algorithm.propose(state.method, now, batch)
        fresh = now.box.clip(proposed.astype(self.layout.dtype))
        points = put(state.pool.points, batch.slots, fresh, batch.live & ~now.first)
        # Idle lanes repeat the best point, so the objective never sees a better one that goes uncounted.
        xs = jnp.where(batch.live[:, None], state.space.rounded(take(points, batch.slots)), state.record.x[None])
        state = state._replace(pool=Pool(points, state.pool.scores))
        return self.layout.unflatten(xs), Asked(count, notes), state

    def tell(self, state: State, asked: Asked, values: Value) -> State:
        """Take the values of the last batch."""
        batch, fitness = self._batch(state, asked.live), self._fitness(values)
        scores = jax.tree.map(
            lambda old, new: put(old, batch.slots, new, batch.live), state.pool.scores, fitness
        )
        state = state._replace(pool=Pool(state.pool.points, scores))

        def point_at(lane: Array) -> Array:
            return state.space.rounded(state.pool.x(take(batch.slots, lane))[None])[0]

        return state._replace(
            method=self.algorithm.observe(
                state.method, self._generation(state, stream=1), batch, asked.notes
            ),
            record=self.recorder.add(state.record, point_at, fitness, asked.live),
        )

    def _fitness(self, values: Value) -> Fitness:
        if values.constraints != self.constraints:
            raise ValueError(
                f"the values have {values.constraints} constraints but the solver expects {self.constraints}: "
                "give Solver an example of the objective's value, as in like=fun(lower)"
            )
        violation = jnp.mean(values.excess.astype(self.value_type), axis=1) if self.constraints else None
        return Fitness.of(values.f.astype(self.value_type), violation)

    def _next_level(self, state: State, now: Generation) -> Array | None:
        population = self.algorithm.kept(state.method)[0]
        violations = state.pool.fitness(jnp.where(now.first, now.trials, population)).violation
        return None if violations is None else epsilon_level(violations, now.size, now.next_progress)

    def is_complete(self, state: State) -> Array:
        """Whether every trial of the generation has its value."""
        return self.trials_left(state) == 0

    def close(self, state: State) -> State:
        """Update the population and open the next generation, if this one is complete."""
        record = state.record

        def opened() -> tuple[Any, Array, Clock, Array]:
            now = self._generation(state, stream=2)
            now = dataclasses.replace(now, next_level=self._next_level(state, now))
            method = self.algorithm.update(state.method, now)
            used = state.clock.first_free + now.size
            # Small generations share one search for free slots.
            free, first_free = either(
                used + now.next_size > len(state.free),
                lambda: (state.pool.free_slots(self.algorithm.kept(method), len(state.free)), jnp.int32(0)),
                lambda: (state.free, used),
            )
            return method, free, Clock(now.next_size, record.nfev, first_free, now.next_level), record.generations + 1

        as_it_is = state.method, state.free, state.clock, record.generations
        complete = self.is_complete(state)
        # A branch would make an accelerator wait for the host, and in lockstep it is nearly always taken.
        after = (
            select(complete, opened(), as_it_is) if self.plan.lockstep else when(complete, opened, as_it_is)
        )
        method, free, clock, generations = after
        return state._replace(
            method=method, free=free, clock=clock, record=record._replace(generations=generations)
        )
