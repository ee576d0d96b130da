"""One run as a state machine, on flat vectors: hand out a batch, take its values, close the generation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.algorithm import Algorithm, Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pool import Pool
from jaxde.core.pytree import PyTree, pytree, static
from jaxde.core.result import Status
from jaxde.driver.plan import Plan
from jaxde.driver.record import Record, Recorder
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import put, take


class Clock(NamedTuple):
    """Where the generation under way stands."""

    trials: Array
    size: Array
    began_at: Array
    """The evaluations spent before it."""


class State(NamedTuple):
    """All that a run knows. Its arrays keep their shapes and types from step to step."""

    seed: Array
    box: Box
    pool: Pool
    method: Any
    clock: Clock
    asked: Array
    """How many points are waiting for their values."""
    record: Record


@pytree
class Engine:
    """Drives any algorithm. Each method leaves a finished state as it is, so lanes of a `vmap` can idle."""

    box: Box
    x0: Array
    recorder: Recorder
    layout: Layout = static()
    algorithm: Algorithm = static()
    plan: Plan = static()
    value_type: np.dtype = static()

    def start(self, seed: Array) -> State:
        size = self.plan.sizes.first
        box, status = self._vetted_box()
        worst = Fitness.worst((), self.value_type)
        method = self.algorithm.init(size, box, worst)
        rows = 1 + size + sum(len(slots) for slots in self.algorithm.kept(method))
        # The first population waits in the slots of the first trials, which follow the vacant one.
        points = box.at(Stream(seed).uniform(rows, box.dim, dtype=self.layout.dtype))
        points = box.clip(points.at[1 : 1 + len(self.x0)].set(self.x0))
        pool = Pool(points, Fitness.worst((rows,), self.value_type))
        clock = Clock(jnp.arange(1, 1 + size, dtype=jnp.int32), jnp.int32(size), jnp.int32(0))
        record = self.recorder.start(points[1], worst, status)
        return State(fold(seed, 0), box, pool, method, clock, jnp.int32(0), record)

    def _vetted_box(self) -> tuple[Box, Array]:
        """The status that bad traced inputs call for, and a box that is safe for idle lanes even so."""
        lower, upper = self.box.lower, self.box.upper
        sound = jnp.isfinite(lower) & jnp.isfinite(upper) & (lower <= upper)
        target = self.recorder.target
        status = jnp.int32(Status.RUNNING)
        for fine, fault in (
            (target is None or ~jnp.isnan(target), Status.INVALID_TARGET),
            (jnp.all(self.box.holds(self.x0)), Status.INVALID_X0),
            (jnp.all(sound), Status.INVALID_BOUNDS),
        ):
            status = jnp.where(fine, status, jnp.int32(fault))
        stand_in = jnp.where(jnp.isfinite(lower), lower, jnp.where(jnp.isfinite(upper), upper, 0))
        return Box(jnp.where(sound, lower, stand_in), jnp.where(sound, upper, stand_in)), status

    def _generation(self, state: State, stream: int) -> Generation:
        clock, spent, sizes = state.clock, state.record.nfev, self.plan.sizes
        first = clock.began_at == 0
        return Generation(
            box=state.box,
            pool=state.pool,
            random=Stream(state.seed + np.array([0, stream * 0x9E3779B9 % 2**32], np.uint32)),
            trials=clock.trials,
            size=clock.size,
            progress=clock.began_at.astype(jnp.float32) / sizes.budget,
            first=first,
            next_size=jnp.where(first, clock.size, sizes.after(spent)),
            next_progress=spent.astype(jnp.float32) / sizes.budget,
        )

    def _batch(self, state: State, count: Array) -> Batch:
        lanes = jnp.arange(self.plan.lanes, dtype=jnp.int32)
        index = state.record.nfev - state.clock.began_at + lanes
        return Batch(jnp.minimum(index, state.clock.size - 1), lanes < count)

    def trials_left(self, state: State) -> Array:
        """How many evaluations the generation still needs."""
        return state.clock.size - (state.record.nfev - state.clock.began_at)

    def ask(self, state: State) -> tuple[PyTree, Array, State]:
        """The next batch, and which of its lanes are live."""
        affordable = jnp.minimum(self.trials_left(state), self.plan.sizes.budget - state.record.nfev)
        count = jnp.where(
            state.record.running, jnp.minimum(affordable, self.plan.live_lanes(state.clock.size)), 0
        )
        now, batch = self._generation(state, stream=0), self._batch(state, count)
        proposed, method = self.algorithm.propose(state.method, now, batch)
        slots = take(now.trials, batch.index)
        fresh = state.box.clip(proposed.astype(self.layout.dtype))
        points = put(state.pool.points, slots, fresh, batch.live & ~now.first)
        # Idle lanes repeat the best point, so the objective never sees a better one that goes uncounted.
        xs = jnp.where(batch.live[:, None], take(points, slots), state.record.x[None])
        asked = state._replace(pool=Pool(points, state.pool.scores), method=method, asked=count)
        return self.layout.unflatten(xs), batch.live, asked

    def tell(self, state: State, values: Array) -> State:
        """Take the values of the last batch."""
        batch, fitness = self._batch(state, state.asked), Fitness.of(values.astype(self.value_type))
        slots = take(state.clock.trials, batch.index)
        scores = jax.tree.map(lambda old, new: put(old, slots, new, batch.live), state.pool.scores, fitness)
        state = state._replace(pool=Pool(state.pool.points, scores))
        return state._replace(
            seed=jnp.where(state.asked > 0, fold(state.seed, 0), state.seed),
            method=self.algorithm.observe(state.method, self._generation(state, stream=1), batch),
            asked=jnp.int32(0),
            record=self.recorder.add(state.record, state.pool.points, slots, fitness, state.asked),
        )

    def is_complete(self, state: State) -> Array:
        """Whether every trial of the generation has its value."""
        return self.trials_left(state) == 0

    def close(self, state: State) -> State:
        """Update the population and open the next generation, if this one is complete."""
        now, record = self._generation(state, stream=2), state.record
        method = self.algorithm.update(state.method, now)
        trials = state.pool.free_slots(self.algorithm.kept(method), len(now.trials))
        closed = state._replace(
            method=method,
            clock=Clock(trials, now.next_size, record.nfev),
            record=record._replace(generations=record.generations + 1),
        )
        return select(self.is_complete(state), closed, state)
