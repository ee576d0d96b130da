"""One run as a state machine, on flat vectors: hand out a batch, take its values, close the round."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.algorithm import Algorithm, Batch, Generation
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pool import Pool
from jaxde.core.pytree import PyTree, pytree, static
from jaxde.core.result import Status
from jaxde.core.space import Space
from jaxde.one_run.plan import Plan
from jaxde.one_run.record import Record, Recorder
from jaxde.one_run.state import Asked, Clock, State
from jaxde.operators.balance import Balance
from jaxde.operators.epsilon import epsilon_level
from jaxde.user_problem.values import Value
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.lanes import either, select, varying_like, when
from jaxde_kernels.masked import put, take

# Each use of a batch's random numbers has a stream of its own.
_PROPOSING, _OBSERVING, _UPDATING, _NOISE = range(4)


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
        sizes = self.plan.sizes
        space, status = self._vetted_space()
        box, worst = space.searched, self.worst()
        method = self.algorithm.init(sizes, box, worst)
        width = self.algorithm.most_trials(sizes, box.dim)
        rows = 1 + width + sum(len(slots) for slots in self.algorithm.kept(method))
        # The first population waits in the slots of the first trials, which follow the vacant one.
        points = box.at(Stream(seed).uniform(rows, box.dim, dtype=self.layout.dtype))
        points = box.clip(points.at[1 : 1 + len(self.x0)].set(self.x0))
        pool = Pool(points, worst.map(lambda leaf: jnp.full(rows, leaf)))
        size, zero = jnp.int32(sizes.first), jnp.int32(0)
        clock = Clock(
            size=size,
            trials=None if self.algorithm.detour(method) is None and sizes.brood == 1 else size,
            began_at=zero,
            restarted_at=zero if self.algorithm.starts_over else None,
            first_free=zero,
            level=jnp.zeros((), self.value_type) if self.constraints else None,
        )
        record = self.recorder.start(space.rounded(points[1:2])[0], worst, status)
        balances = self.constraints and self.algorithm.balances_constraints
        balance = Balance.empty(self.constraints, self.value_type) if balances else None
        state = State(seed, space, pool, jnp.arange(1, 1 + width, dtype=jnp.int32), method, clock, record, balance)
        return varying_like(lambda: record.running & (record.x[0] > 0), state)

    def worst(self) -> Fitness:
        infinity = jnp.array(jnp.inf, self.value_type)
        return Fitness(infinity, infinity if self.constraints else None)

    def blank_record(self) -> Record:
        """The record of a run that has not begun, made without compiling."""
        lower, infinity = np.asarray(self.space.box.lower), np.array(np.inf, self.value_type)
        worst: Any = Fitness(infinity, infinity if self.constraints else None)  # type: ignore[arg-type]
        x: Any = np.where(self.space.whole, np.ceil(lower), lower)
        return self.recorder.start(x, worst, np.array(Status.RUNNING, np.int32))  # type: ignore[arg-type]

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

    def _random(self, state: State, use: int) -> Stream:
        return Stream(fold(state.seed, state.record.nfev) + np.array([0, use], np.uint32))

    def _generation(self, state: State, use: int) -> Generation:
        clock, spent, sizes = state.clock, state.record.nfev, self.plan.sizes
        detour = self.algorithm.detour(state.method)
        keeps_size = clock.began_at == 0 if detour is None else (clock.began_at == 0) | (detour > 0)

        def progress(evaluations: Array) -> Array:
            return (evaluations - clock.origin).astype(jnp.float32) / jnp.float32(sizes.budget - clock.origin)

        return Generation(
            box=state.space.searched,
            pool=state.pool,
            random=self._random(state, use),
            best=state.record.best,
            trials=self._slots(state, jnp.arange(len(state.free), dtype=jnp.int32)),
            room=sizes.first,
            size=clock.size,
            progress=progress(clock.began_at),
            first=clock.began_at == clock.origin,
            next_size=jnp.where(keeps_size, clock.size, sizes.after(spent)),
            next_progress=progress(spent),
            level=clock.level,
            next_level=clock.level,
        )

    def _slots(self, state: State, trials: Array) -> Array:
        return take(state.free, jnp.minimum(state.clock.first_free + trials, len(state.free) - 1))

    def _batch(self, state: State, live: Array) -> Batch:
        lanes = jnp.arange(self.plan.lanes, dtype=jnp.int32)
        index = jnp.minimum(state.record.nfev - state.clock.began_at + lanes, state.clock.length - 1)
        return Batch(index, self._slots(state, index), lanes < live)

    def _trials_left(self, state: State) -> Array:
        return state.clock.length - (state.record.nfev - state.clock.began_at)

    def ask(self, state: State) -> tuple[PyTree, Asked, State]:
        """The next batch."""
        affordable = jnp.minimum(self._trials_left(state), self.plan.sizes.budget - state.record.nfev)
        live = jnp.where(state.record.running, jnp.minimum(affordable, self.plan.live_lanes(state.clock.length)), 0)
        now, batch = self._generation(state, _PROPOSING), self._batch(state, live)
        proposed, notes = self.algorithm.propose(state.method, now, batch)
        proposed = self._or_anywhere(now, proposed)
        fresh = now.box.clip(proposed.astype(self.layout.dtype))
        points = put(state.pool.points, batch.slots, fresh, batch.live & (state.clock.began_at > 0))
        # Idle lanes repeat the best point, so the objective never sees a better one that goes uncounted.
        xs = jnp.where(batch.live[:, None], state.space.rounded(take(points, batch.slots)), state.record.x[None])
        return (self.layout.unflatten(xs), Asked(live, notes), state._replace(pool=Pool(points, state.pool.scores)))

    def _or_anywhere(self, now: Generation, proposed: Array) -> Array:
        """Points from all over the box, for a new start and for as long as every evaluation has failed."""
        anew = now.first & self.algorithm.starts_over

        def sampled() -> Array:
            anywhere = now.box.at(now.random.uniform(*proposed.shape).astype(proposed.dtype))
            if now.best.violation is None:
                return anywhere
            # If the constraints can be told, half of the trials follow them.
            follows = ~anew & ~now.best.is_blank & (now.random.uniform(len(proposed), 1) < 0.5)
            return jnp.where(follows, proposed, anywhere)

        return either(anew | now.best.failed, sampled, lambda: proposed)

    def noise_keys(self, state: State) -> Array:
        """A fresh JAX key for each lane of the next batch."""
        words = self._random(state, _NOISE).bits(self.plan.lanes, 2)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def tell(self, state: State, asked: Asked, values: Value) -> State:
        """Take the values of the last batch."""
        batch, fitness = self._batch(state, asked.live), self.fitness(values)
        state, judged = self._balanced(state, batch, values, fitness)
        scores = jax.tree.map(lambda old, new: put(old, batch.slots, new, batch.live), state.pool.scores, judged)
        state = state._replace(pool=Pool(state.pool.points, scores))

        def point_at(lane: Array) -> Array:
            return state.space.rounded(state.pool.x(take(batch.slots, lane))[None])[0]

        return state._replace(
            method=self.algorithm.observe(state.method, self._generation(state, _OBSERVING), batch, asked.notes),
            record=self.recorder.add(state.record, point_at, fitness, asked.live),
        )

    def fitness(self, values: Value) -> Fitness:
        if values.constraints != self.constraints:
            raise ValueError(
                f"the values have {values.constraints} constraints but the solver expects {self.constraints}: "
                "give Solver an example of the objective's value, as in like=fun(lower)"
            )
        violation = jnp.mean(values.excess.astype(self.value_type), axis=1) if self.constraints else None
        return Fitness.of(values.f.astype(self.value_type), violation)

    def _balanced(self, state: State, batch: Batch, values: Value, fitness: Fitness) -> tuple[State, Fitness]:
        """The fitness as the search sees it."""
        if state.balance is None:
            return state, fitness
        sizes = jnp.concatenate([values.ineq, values.eq], axis=1).astype(self.value_type)
        balance = when(state.clock.began_at == 0, partial(state.balance.added, sizes, batch.live), state.balance)
        judged = Fitness.of(values.f.astype(self.value_type), balance.violation(values.excess.astype(self.value_type)))
        return state._replace(balance=balance), judged

    def close(self, state: State) -> State:
        """Update the population and open the next round, if every trial of this one has its value."""
        as_it_is = state.method, state.free, state.clock, state.record.generations
        complete = self._trials_left(state) == 0
        if self.plan.lockstep:  # a branch would make the device wait for the host, and is nearly always taken
            method, free, clock, generations = select(complete, self._next_round(state), as_it_is)
        else:
            method, free, clock, generations = when(complete, lambda: self._next_round(state), as_it_is)
        record = state.record._replace(generations=generations)
        return state._replace(method=method, free=free, clock=clock, record=record)

    def _next_round(self, state: State) -> tuple[Any, Array, Clock, Array]:
        algorithm, sizes, spent = self.algorithm, self.plan.sizes, state.record.nfev
        now = self._generation(state, _UPDATING)
        now = dataclasses.replace(now, next_level=self._next_level(state, now))
        method = algorithm.update(state.method, now)
        clock = state.clock._replace(size=now.next_size, began_at=spent, level=now.next_level)
        if clock.trials is not None:
            clock = clock._replace(trials=sizes.brood * now.next_size)
        if (detour := algorithm.detour(method)) is not None:
            clock = clock._replace(trials=jnp.where(detour > 0, detour, clock.length))
        if algorithm.starts_over:
            # The sizes go on falling as planned, so a new start's population suits the budget that is left.
            anew = algorithm.init(sizes, now.box, self.worst()), clock._replace(restarted_at=spent)
            method, clock = select(algorithm.has_converged(method, now), anew, (method, clock))
        # Small rounds share one search for free slots.
        used = state.clock.first_free + state.clock.length
        free, first_free = either(
            used + clock.length > len(state.free),
            lambda: (state.pool.free_slots(algorithm.kept(method), len(state.free)), jnp.int32(0)),
            lambda: (state.free, used),
        )
        detour = algorithm.detour(state.method)
        generations = state.record.generations + (1 if detour is None else (detour == 0).astype(jnp.int32))
        return method, free, clock._replace(first_free=first_free), generations

    def _next_level(self, state: State, now: Generation) -> Array | None:
        population = self.algorithm.kept(state.method)[0]
        violations = state.pool.fitness(jnp.where(now.first, now.offspring, population)).violation
        if violations is None:
            return None
        return self.algorithm.tightened(epsilon_level(violations, now.size, now.next_progress), now.next_progress)
