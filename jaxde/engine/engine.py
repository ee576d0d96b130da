"""One run as a state machine, on flat vectors: hand out a batch, and take its values.

The engine knows one stage and one recorder. It owns all that no method should: the box, integer rounding,
logarithms, counting and stopping.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.core.known import Known
from jaxde.core.pytree import pytree, static
from jaxde.core.result import Status
from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.engine.record import Record, Recorder
from jaxde.stages.evolution import Evolution
from jaxde.stages.spec import ProblemSpec
from jaxde.stages.stage import NOISE, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.lanes import in_lockstep, varying_like, zeros_of
from jaxde_kernels.outlining import in_cpu_kernels


class State(NamedTuple):
    """All that a run knows. Its arrays keep their shapes and types from step to step."""

    seed: Array
    space: Space
    stage: Any
    record: Record

    def without_points(self) -> "State":
        return self._replace(record=self.record.without_points())


@pytree
class Engine:
    """Each method leaves a finished state as it is, so lanes of a `vmap` can idle."""

    space: Space
    given: Array | None
    """The rows of `x0`. None rather than empty: JAX 0.11 crashes on an empty array that enters a `shard_map`."""
    recorder: Recorder
    stage: Stage[Any]
    spec: ProblemSpec = static()
    lanes: int = static()
    """The fixed number of points in a batch, live or idle."""
    jacobian_cost: int = static()
    has_keys: bool = static()
    """Whether the objective takes a key for its noise."""
    has_sound_settings: Array | None = None
    """Whether the method's settings are within their ranges, if that could not be checked before."""
    known: Known | None = None

    @property
    def x0(self) -> Array:
        return jnp.zeros((0, self.spec.dim), self.spec.dtype) if self.given is None else self.given

    def ending_at(self, end: int | None) -> "Engine":
        """The engine for a timed run that is expected to have time for `end` evaluations."""
        if end is None:
            return self
        return dataclasses.replace(self, recorder=dataclasses.replace(self.recorder, end=np.int32(end)))

    def as_planned(self, work: Callable[..., Any], *inputs: Any) -> Any:
        """Do some of the optimiser's work, `work(*inputs)`, in the form that suits a CPU or an accelerator."""
        return (in_lockstep if self.spec.lockstep else in_cpu_kernels)(work, *inputs)

    def start(self, seed: Array, record: Record | None = None) -> State:
        """Begin a run. Given a `record`, it goes on from there, and its best point joins the first ones."""
        space, status = self._vetted_space()
        if self.known is not None:
            seed = self.known.mixed_into(seed)
        is_resumed = record is not None
        if record is None:
            anywhere = space.searched.at(Stream(seed).uniform(2, self.spec.dim, dtype=self.spec.dtype)[1:])
            first = space.searched.clip(jnp.concatenate([space.coordinates(self.x0[:1]), anywhere])[:1])
            record = self.recorder.start(space.seen(first, self.x0)[0], self.spec.worst(), status)
        else:
            seed = jnp.where(record.nfev > 0, fold(seed, record.nfev), seed)
        if self.known is not None:
            record = self.recorder.with_known(record, self.known)
        now = self._context(State(seed, space, None, record))
        if is_resumed:
            now = dataclasses.replace(now, x0=jnp.concatenate([now.best_x[None], now.x0[1:]]))
        state = State(seed, space, self.stage.begin(self.stage.init(now), now, Centre.at(now.best_x)), record)
        return varying_like(lambda: record.running & (record.x[0] > 0), state)

    @jax.jit(inline=True)  # so that `no_proposal` and the step share one trace
    def ask(self, state: State) -> Proposal:
        now, space = self._context(state), state.space
        proposal = self.stage.ask(state.stage, now)
        if proposal.wants_jacobian is not None:
            affordable = jnp.where(proposal.wants_jacobian, now.room // max(self.jacobian_cost, 1), proposal.live)
            proposal = proposal._replace(live=jnp.minimum(proposal.live, affordable))
        is_live = (now.lane_numbers < proposal.live)[:, None]
        # Idle lanes repeat the best point, so the objective never sees a better one that goes uncounted.
        points = jnp.where(is_live, now.box.clip(proposal.points.astype(self.spec.dtype)), now.best_x[None])
        if self.known is not None:
            points = self.known.avoided(points, is_live[:, 0], space, partial(self._seen, state), now.batch_seed)
        is_plain = space.integer is None and space.log is None
        seen = None if is_plain else jnp.where(is_live, space.seen(points, self.x0), state.record.x[None])
        keys = None
        if self.has_keys and proposal.episodes is None:
            keys = now.random(NOISE).bits(self.lanes, 2)
        elif self.has_keys and proposal.episodes is not None:
            keys = jax.vmap(fold, (None, 0))(fold(state.seed, -1), proposal.episodes)
        return proposal._replace(points=points, seen=seen, keys=keys, episodes=None)

    def no_proposal(self, state: State) -> Proposal:
        """A batch with no live point. Telling it changes nothing."""
        return varying_like(lambda: state.record.running, zeros_of(jax.eval_shape(Engine.ask, self, state)))

    def tell(
        self, state: State, proposal: Proposal, values: Value, jacobian: Array | None = None, closes: bool = True
    ) -> State:
        """Take the values of a batch, and the derivatives at its points if it wanted them."""
        wants, fitness = proposal.wants_jacobian, self.spec.fitness(values)
        if jacobian is not None and state.space.log is not None:
            jacobian = jacobian * state.space.stretch(proposal.x[: len(jacobian)])[:, None].astype(jacobian.dtype)
        cost = 1 if wants is None else jnp.where(wants, self.jacobian_cost, 1)
        told = _constant(EvaluatedBatch(proposal.points, proposal.live, proposal.notes, values, fitness, jacobian))
        counted = state._replace(record=self.recorder.counted(state.record, proposal.x, fitness, proposal.live, cost))
        tell = self.stage.tell if closes else self._evolution.observe
        stage = tell(state.stage, self._context(counted, is_telling=True), told)
        record = self.recorder.concluded(state.record, counted.record, stage, partial(self._seen, state), self.lanes)
        if record.logbook is not None:
            record = record._replace(logbook=record.logbook.with_batch(proposal.x, fitness, proposal.live))
        return self._with(state._replace(record=record), stage)

    @property
    def batches_per_close(self) -> int:
        """In lockstep, a lone evolution's generations are a fixed number of batches, of which only the last closes."""
        return self._evolution.method.least_batches if self.spec.lockstep and type(self.stage) is Evolution else 1

    def close(self, state: State) -> State:
        """Conclude the generation after batches that were told with `closes=False`."""
        return self._with(state, self._evolution.close(state.stage, self._context(state)))

    @property
    def _evolution(self) -> Evolution:
        assert isinstance(self.stage, Evolution)
        return self.stage

    def _seen(self, state: State, points: Array) -> Array:
        return state.space.seen(state.space.searched.clip(points), self.x0)

    def _with(self, state: State, stage: Any) -> State:
        """Take the stage's new state. A run whose stage is finished has no more to try."""
        completed = self.stage.generations(stage) - self.stage.generations(state.stage)
        record = state.record._replace(generations=state.record.generations + completed)
        record = record.stopped(
            self.stage.is_finished(stage, self._context(state)), self.recorder.reason_to_end_early(record)
        )
        return state._replace(stage=stage, record=record)

    def _context(self, state: State, is_telling: bool = False) -> StepContext:
        record, space = state.record, state.space
        # A timed run's end may have moved into the past, and it stops only when it is told one more batch.
        end = jnp.maximum(self.recorder.end, record.nfev if is_telling else record.nfev + record.running)
        run = record.nfev, end, record.running, record.best, space.coordinates(record.x), record.improved_at
        seeds = state.seed, fold(state.seed, record.nfev)
        now = StepContext(self.spec, self.lanes, *_constant((space.searched, space.coordinates(self.x0), *seeds, *run)))
        optional = {
            "home": space.searched_first,
            "stderr": record.stderr,
            "tolerance": self.recorder.tolerance(record.best),
            "whole_steps": space.integer and space.whole_steps(record.x),
            "known": self.known,
            "minima": record.minima and record.minima._replace(x=space.coordinates(record.minima.x)),
        }
        return dataclasses.replace(now, target=self.recorder.target, **_constant(optional))

    def diagnostics(self, state: State) -> dict[str, Array]:
        """The stage's, with its population in the user's units."""
        found = self.stage.diagnostics(state.stage, self._context(state))
        return found | {"population": self._seen(state, found["population"])} if "population" in found else found

    def blank_record(self) -> Record:
        """The record of a run that has not begun, made without compiling."""
        lower, infinity = np.asarray((self.space.home or self.space.box).lower), np.array(np.inf, self.spec.value_type)
        worst: Any = Fitness(infinity, infinity if self.spec.constraints else None)  # type: ignore[arg-type]
        x: Any = np.where(self.space.is_integer, np.ceil(lower), lower)
        return self.recorder.start(x, worst, np.array(Status.RUNNING, np.int32))  # type: ignore[arg-type]

    def _vetted_space(self) -> tuple[Space, Array]:
        """A safe space, and the status that bad traced inputs call for."""
        space, sound = self.space.vetted()
        target, status = self.recorder.target, jnp.int32(Status.RUNNING)
        for fine, fault in (
            (self.has_sound_settings is None or self.has_sound_settings, Status.INVALID_SETTING),
            (target is None or ~jnp.isnan(target), Status.INVALID_TARGET),
            (jnp.all(space.holds(self.x0)), Status.INVALID_X0),
            (sound, Status.INVALID_BOUNDS),
        ):
            status = jnp.where(fine, status, jnp.int32(fault))
        return space, status


def _constant(tree: Any) -> Any:
    """Stop gradients, for a caller who differentiates a `Solver`. A stage's loops need none."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if jnp.result_type(leaf).kind == "f" else leaf, tree)
