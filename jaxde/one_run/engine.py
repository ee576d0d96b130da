"""One run as a state machine, on flat vectors: hand out a batch, take its values, close the round.

The engine knows one stage, the budget and the best point. It owns all that no method should: the box, integer
rounding, logarithms, counting and stopping.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, pytree, static
from jaxde.core.result import Status
from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.one_run.record import Record, Recorder
from jaxde.stages.stage import NOISE, Asked, Now, Stage, Told
from jaxde.stages.task import Task
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.fusion import computed_once
from jaxde_kernels.lanes import select, varying_like
from jaxde_kernels.masked import take


class State(NamedTuple):
    """All that a run knows. Its arrays keep their shapes and types from step to step."""

    seed: Array
    space: Space
    stage: Any
    record: Record


@pytree
class Engine:
    """Each method leaves a finished state as it is, so lanes of a `vmap` can idle."""

    space: Space
    given: Array | None
    """None rather than empty: JAX 0.11 crashes on an empty array that enters a `shard_map`."""
    recorder: Recorder
    layout: Layout = static()
    task: Task = static()
    stage: Stage[Any] = static()
    lanes: int = static()
    """The fixed number of points in a batch, live or idle."""

    @property
    def x0(self) -> Array:
        return jnp.zeros((0, self.task.dim), self.task.dtype) if self.given is None else self.given

    def ending_at(self, end: int | None) -> "Engine":
        """For a timed run."""
        if end is None:
            return self
        return dataclasses.replace(self, recorder=dataclasses.replace(self.recorder, end=np.int32(end)))  # type: ignore[arg-type]

    def start(self, seed: Array, record: Record | None = None) -> State:
        """With a `record`, the stage begins anew from where that left off, and its best point joins the first ones."""
        space, status = self._vetted_space()
        if record is None:
            anywhere = space.searched.at(Stream(seed).uniform(2, self.task.dim, dtype=self.task.dtype)[1:])
            first = space.searched.clip(jnp.concatenate([space.coordinates(self.x0[:1]), anywhere])[:1])
            record = self.recorder.start(space.seen(first, self.x0)[0], self.task.worst(), status)
            now = self._now(State(seed, space, None, record))
        else:
            seed = jnp.where(record.nfev > 0, fold(seed, record.nfev), seed)
            now = self._now(State(seed, space, None, record))
            now = dataclasses.replace(now, x0=jnp.concatenate([now.best_x[None], now.x0[1:]]))
        state = State(seed, space, self.stage.begin(self.stage.init(now), now), record)
        return varying_like(lambda: record.running & (record.x[0] > 0), state)

    def ask(self, state: State) -> tuple[PyTree, Asked]:
        """The next batch: as the objective sees it, and as the stage does."""
        now = self._now(state)
        asked = self.stage.ask(state.stage, now)
        points, is_live = now.box.clip(asked.points.astype(self.task.dtype)), (now.lane_numbers < asked.live)[:, None]
        # Idle lanes repeat the best point, so the objective never sees a better one that goes uncounted.
        asked = asked._replace(points=jnp.where(is_live, points, now.best_x[None]))
        seen = state.space.seen(asked.points, self.x0)
        if state.space.log is not None:
            seen = jnp.where(is_live, seen, state.record.x[None])
            asked = asked._replace(seen=seen)
        return self.layout.unflatten(seen), asked

    def tell(self, state: State, asked: Asked, values: Value, slopes: Array | None = None) -> State:
        """Take the values of that batch, and its slopes if it wanted them."""
        fitness, wanted, values = self.fitness(values), self.stage.slopes, self._as_expected(values)
        cost = 1 if wanted is None or asked.wants_slopes is None else jnp.where(asked.wants_slopes, wanted.cost, 1)

        def point_at(lane: Array) -> Array:
            if asked.seen is not None:
                return take(asked.seen, lane)
            return state.space.rounded(take(asked.points, lane)[None])[0]

        if slopes is not None and asked.seen is not None:
            slopes = slopes * state.space.stretch(asked.seen[: len(slopes)])[:, None].astype(slopes.dtype)
        told = _constant(Told(asked.points, asked.live, asked.notes, values, fitness, slopes))
        if self.recorder.estimates:
            return self._judged(state, told)
        state = state._replace(record=self.recorder.add(state.record, point_at, fitness, asked.live, cost))
        return self._with(state, self.stage.tell(state.stage, self._now(state), told))

    def _judged(self, state: State, told: Told) -> State:
        """Under noise the best sample is only the luckiest, so the record takes the stage's word."""
        counted = state._replace(record=state.record._replace(nfev=state.record.nfev + told.live))
        stage = self.stage.tell(state.stage, self._now(counted), told)
        verdict = self.stage.verdict(stage)
        assert verdict is not None
        verdict = verdict._replace(x=state.space.seen(state.space.searched.clip(verdict.x[None]), self.x0)[0])
        record = select(told.live > 0, self.recorder.judged(state.record, verdict, told.live, self.lanes), state.record)
        return self._with(state._replace(record=record), stage)

    def close(self, state: State) -> State:
        """Let the stage conclude its round, if every point of it has its value."""
        return self._with(state, self.stage.close(state.stage, self._now(state)))

    def _with(self, state: State, stage: Any) -> State:
        """A run whose stage is finished has no more to try."""
        completed = self.stage.generations(stage) - self.stage.generations(state.stage)
        record = state.record._replace(generations=state.record.generations + completed)
        reason = Status.MAX_TIME if self.task.is_timed and self.task.patience is None else Status.PATIENCE
        record = record.stopped(self.stage.is_finished(stage, self._now(state)), reason)
        return state._replace(stage=stage, record=record)

    def _now(self, state: State) -> Now:
        record, space, end = state.record, state.space, jnp.int32(self.task.budget)
        if self.recorder.end is not None:  # which may have moved into the past
            end = jnp.maximum(self.recorder.end, record.nfev + record.running)
        best_x = space.coordinates(record.x)
        run = record.nfev, end, record.running, record.best, best_x, record.improved_at, best_x
        seeds = state.seed, computed_once(fold(state.seed, record.nfev))
        now = Now(self.task, self.lanes, *_constant((space.searched, space.coordinates(self.x0), *seeds, *run)))
        home, stderr = _constant((space.searched_first, record.stderr))
        return dataclasses.replace(now, target=self.recorder.target, home=home, stderr=stderr)

    def fitness(self, values: Value) -> Fitness:
        constraints, kind = self.task.constraints, self.task.value_type
        if values.constraints != constraints:
            raise ValueError(
                f"the values have {values.constraints} constraints but the solver expects {constraints}: "
                "give Solver an example of the objective's value, as in like=fun(lower)"
            )
        return Fitness.of(values.f.astype(kind), jnp.mean(values.excess.astype(kind), axis=1) if constraints else None)

    def _as_expected(self, values: Value) -> Value:
        if not self.task.residuals:
            return values.plain()
        if (count := values.structure(self.task.dim)) != self.task.residuals:
            raise ValueError(f"the values have {count} residuals but like has {self.task.residuals}: make them agree")
        return values

    def noise_keys(self, state: State, asked: Asked) -> Array:
        """A JAX key for each lane of that batch."""
        if asked.episodes is None:
            words = self._now(state).random(NOISE).bits(self.lanes, 2)
        else:
            words = jax.vmap(fold, (None, 0))(fold(state.seed, -1), asked.episodes)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def blank_record(self) -> Record:
        """The record of a run that has not begun, made without compiling."""
        lower, infinity = np.asarray((self.space.home or self.space.box).lower), np.array(np.inf, self.task.value_type)
        worst: Any = Fitness(infinity, infinity if self.task.constraints else None)  # type: ignore[arg-type]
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


def _constant(tree: Any) -> Any:
    """For a caller who differentiates a `Solver`: the best value has a derivative, but a stage's loops need none."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if jnp.result_type(leaf).kind == "f" else leaf, tree)
