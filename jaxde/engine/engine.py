"""One run as a state machine, on flat vectors: hand out a batch, and take its values.

The engine has one stage, some recorders and some rules. It owns all that no method should: the box, integer rounding,
logarithms, counting and stopping.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.known import Known
from jaxde.core.layout import Layout
from jaxde.core.pytree import pytree, static
from jaxde.core.result import Result, Status
from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.engine.record import Record, Recorder, Step
from jaxde.stages.evolution import Evolution
from jaxde.stages.rules import Budget, Deadline, Rule, first_met
from jaxde.stages.spec import ProblemSpec
from jaxde.stages.stage import NOISE, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.chunks import one_by_one
from jaxde_kernels.lanes import in_lockstep, select, varying_like, zeros_of
from jaxde_kernels.masked import take
from jaxde_kernels.outlining import in_cpu_kernels


class State(NamedTuple):
    """All that a run knows. Its arrays keep their shapes and types from step to step."""

    seed: Array
    space: Space
    stage: Any
    record: Record


@pytree
class Engine:
    """Starts, asks and tells one run. A finished state never changes, so runs under `vmap` can idle."""

    space: Space
    given: Array | None
    """The rows of `x0`. None rather than empty: JAX 0.11 crashes on an empty array that enters a `shard_map`."""
    stage: Stage[Any]
    recorders: tuple[Recorder, ...]
    rules: tuple[Rule, ...]
    """The reasons to stop besides the budget. The first that is met gives the status."""
    budget: Any
    end: Any
    """The budget, or the evaluations that a timed run is expected to have time for."""
    tolerances: Any
    """`atol` and `rtol`, or None."""
    known: Known | None
    faults: dict[Status, Array]
    """Whether each traced setting is bad, as that could not be checked before."""
    spec: ProblemSpec = static()
    lanes: int = static()
    """The fixed number of points in a batch, live or idle."""
    jacobian_cost: int = static()
    has_keys: bool = static()
    """Whether the objective takes a key for its noise."""

    @property
    def x0(self) -> Array:
        return jnp.zeros((0, self.spec.dim), self.spec.dtype) if self.given is None else self.given

    def as_planned(self, work: Callable[..., Any], *inputs: Any) -> Any:
        """Do some of the optimiser's work, `work(*inputs)`, in the form that suits a CPU or an accelerator."""
        return (in_lockstep if self.spec.lockstep else in_cpu_kernels)(work, *inputs)

    def each_run(self, work: Callable[..., Any], *stacked: Any) -> Any:
        """Map `work` over runs. A CPU takes them in turn, so that each pays only for the branches that it takes."""
        return jax.vmap(work)(*stacked) if self.spec.lockstep else one_by_one(work, *stacked)

    def start(self, seed: Array, record: Record | None = None) -> State:
        """Begin a run. Given a `record`, it goes on from there, and its best point joins the first ones."""
        space, status = self._vetted_space()
        if self.known is not None:
            seed = self.known.mixed_into(seed)
        is_resumed = record is not None
        if record is None:
            anywhere = space.searched.at(Stream(seed).uniform(2, self.spec.dim, dtype=self.spec.dtype)[1:])
            first = space.searched.clip(jnp.concatenate([space.coordinates(self.x0[:1]), anywhere])[:1])
            record = self.record_at(space.seen(first, self.x0)[0], status, jnp)
        else:
            seed = jnp.where(record.nfev > 0, fold(seed, record.nfev), seed)
        state = State(seed, space, None, record if self.known is None else self._with_known(record, self.known))
        context = self._context(state)
        if is_resumed:
            context = dataclasses.replace(context, x0=jnp.concatenate([context.best_x[None], context.x0[1:]]))
        state = state._replace(stage=self.stage.begin(self.stage.init(context), context, Centre.at(context.best_x)))
        state = state if self.known is None else self._judged(state, context, self.stage.findings(state.stage, context))
        return varying_like(lambda: state.record.running & (state.record.x[0] > 0), state)

    def record_at(self, x: Any, status: Any, xp: Any) -> Record:
        """The record before any evaluation, with `x` in place of a best point."""
        worst, zero = self.spec.worst(xp=xp), xp.zeros((), np.int32)
        parts = {recorder.name: recorder.start(x, worst, xp) for recorder in self.recorders}
        return Record(x, worst, zero, zero, zero, status, None if self.tolerances is None else worst, parts)

    def blank_record(self) -> Record:
        """The record of a run that has not begun, made without compiling."""
        lower = np.asarray((self.space.home or self.space.box).lower)
        x = np.where(self.space.is_integer, np.ceil(lower), lower)
        return self.record_at(x, np.array(Status.RUNNING, np.int32), np)

    def _with_known(self, record: Record, known: Known) -> Record:
        """Take the best known point, if it beats the record's. Under noise it is one sample, and beats no estimate."""
        gains = known.best.beats(record.best) & (record.best.failed | (not self.has_keys))
        x, best = select(gains, (known.best_x, known.best), (record.x, record.best))
        return record._replace(x=x, best=best, last_gain=record.last_gain and select(gains, best, record.last_gain))

    @jax.jit(inline=True)  # so that `no_proposal` and the step share one trace
    def ask(self, state: State) -> Proposal:
        context, space = self._context(state), state.space
        proposal = self.stage.ask(state.stage, context)
        if proposal.wants_jacobian is not None:
            affordable = jnp.where(proposal.wants_jacobian, context.room // max(self.jacobian_cost, 1), proposal.live)
            proposal = proposal._replace(live=jnp.minimum(proposal.live, affordable))
        is_live = (context.lane_numbers < proposal.live)[:, None]
        # Idle lanes repeat the best point, so the objective never sees a better one that goes uncounted.
        points = jnp.where(is_live, context.box.clip(proposal.points.astype(self.spec.dtype)), context.best_x[None])
        if self.known is not None and not self.has_keys:
            points = self.known.avoided(points, is_live[:, 0], space, partial(self._seen, state), context.batch_seed)
        is_plain = space.integer is None and space.log is None
        seen = None if is_plain else jnp.where(is_live, space.seen(points, self.x0), state.record.x[None])
        keys = None
        if self.has_keys and proposal.episodes is None:
            keys = context.random(NOISE).bits(self.lanes, 2)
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
        counted = self.counted(state, proposal, values)
        return self.recorded(state, proposal, values, self.taught(counted, proposal, values, jacobian, closes))

    def counted(self, state: State, proposal: Proposal, values: Value) -> State:
        """The first part of `tell`: count the batch, and keep its best point."""
        record, fitness, live, cost = state.record, self.spec.fitness(values), proposal.live, self._cost(proposal)
        is_live = jnp.arange(self.lanes, dtype=jnp.int32) < live
        lane, contender = fitness.argbest(is_live), fitness.best(is_live)
        improved, last_gain = (live > 0) & contender.beats(record.best), record.last_gain
        x, best = select(improved, (take(proposal.x, lane), contender), (record.x, record.best))
        if last_gain is not None:
            improved &= best.raised(self._tolerance(best)).beats(last_gain)
            last_gain = select(improved, best, last_gain)
        improved_at = jnp.where(improved, record.nfev + (lane + 1) * cost, record.improved_at)
        record = record._replace(x=x, best=best, nfev=record.nfev + live * cost, improved_at=improved_at)
        return state._replace(record=record._replace(last_gain=last_gain))

    def taught(
        self, state: State, proposal: Proposal, values: Value, jacobian: Array | None, closes: bool = True
    ) -> State:
        """The second part of `tell`: pass the batch on to the stage."""
        if jacobian is not None and state.space.log is not None:
            jacobian = jacobian * state.space.stretch(proposal.x[: len(jacobian)])[:, None].astype(jacobian.dtype)
        fitness, tell = self.spec.fitness(values), self.stage.tell if closes else self._evolution.observe
        told = EvaluatedBatch(proposal.points, proposal.live, proposal.notes, values, fitness, jacobian)
        return self._with_stage(state, tell(state.stage, self._context(state, is_telling=True), told))

    def recorded(self, before: State, proposal: Proposal, values: Value, after: State) -> State:
        """The last part of `tell`: pass the batch on to the recorders, and stop if there is a reason to."""
        context, parts = self._context(after), {}
        findings = self.stage.findings(after.stage, context)
        batch = proposal.x, values, self.spec.fitness(values), proposal.live, self._cost(proposal)
        step = Step(before.record, after.record, *batch, findings, partial(self._seen, before))
        for recorder in self.recorders:
            step = recorder.revised(step)
            parts[recorder.name] = recorder.tell(before.record.parts[recorder.name], step)
        return self._judged(after._replace(record=step.after._replace(parts=parts)), context, findings)

    def _judged(self, state: State, context: StepContext, findings: dict[str, Any]) -> State:
        """Stop by the first rule that is met. A stage that is finished may name its reason, or else it has no time."""
        record, rules = state.record, (*self.rules, Budget(self.budget), Deadline(self.end))
        context = dataclasses.replace(
            context, best=record.best, improved_at=record.improved_at, recorded=record.parts | findings
        )
        status = first_met(rules, [None] * len(rules), context, Status.RUNNING)
        is_finished = (status == Status.RUNNING.value) & self.stage.is_finished(state.stage, context)
        status = jnp.where(is_finished, findings.get("status", jnp.int32(Deadline.status)), status)
        return state._replace(record=record.stopped(status))

    @property
    def batches_per_close(self) -> int:
        """The batches in a generation, if that is fixed as on an accelerator, and otherwise 1. The last ends it."""
        return self._evolution.method.least_batches if self.spec.lockstep and type(self.stage) is Evolution else 1

    def close(self, state: State) -> State:
        """Conclude the generation after batches that were told with `closes=False`."""
        return self._with_stage(state, self._evolution.close(state.stage, self._context(state)))

    @property
    def _evolution(self) -> Evolution:
        assert isinstance(self.stage, Evolution)
        return self.stage

    def _cost(self, proposal: Proposal) -> Array | int:
        return 1 if proposal.wants_jacobian is None else jnp.where(proposal.wants_jacobian, self.jacobian_cost, 1)

    def _tolerance(self, best: Fitness) -> Array:
        return jnp.asarray(self.tolerances[0] + self.tolerances[1] * jnp.where(best.is_blank, 0, jnp.abs(best.f)))

    def _seen(self, state: State, points: Array) -> Array:
        return state.space.seen(state.space.searched.clip(points), self.x0)

    def _with_stage(self, state: State, stage: Any) -> State:
        generations = state.record.generations + self.stage.generations(stage) - self.stage.generations(state.stage)
        return state._replace(stage=stage, record=state.record._replace(generations=generations))

    def _context(self, state: State, is_telling: bool = False) -> StepContext:
        record, space = state.record, state.space
        # A timed run's end may have moved into the past, and it stops only when it is told one more batch.
        end = jnp.maximum(self.end, record.nfev if is_telling else record.nfev + record.running)
        return StepContext(
            spec=self.spec,
            lanes=self.lanes,
            space=space,
            box=space.searched,
            x0=space.coordinates(self.x0),
            seed=state.seed,
            batch_seed=fold(state.seed, record.nfev),
            spent=record.nfev,
            end=end,
            is_active=record.running,
            best=record.best,
            best_x=space.coordinates(record.x),
            improved_at=record.improved_at,
            tolerance=None if self.tolerances is None else self._tolerance(record.best),
            known=self.known,
            recorded=record.parts,
        )

    def _vetted_space(self) -> tuple[Space, Array]:
        """A safe space, and the status that bad traced inputs call for."""
        (space, sound), status = self.space.vetted(), jnp.int32(Status.RUNNING)
        faults = self.faults | {Status.INVALID_X0: ~jnp.all(space.holds(self.x0)), Status.INVALID_BOUNDS: ~sound}
        for fault in sorted(faults, reverse=True):
            status = jnp.where(faults[fault], jnp.int32(fault), status)
        return space, status

    def diagnostics(self, state: State) -> dict[str, Array]:
        """The stage's diagnostics, with its population in the user's units."""
        found = self.stage.diagnostics(state.stage, self._context(state))
        return found | {"population": self._seen(state, found["population"])} if "population" in found else found

    def result(self, record: Record, layout: Layout, has_runs: bool = False) -> Result:
        """Make the result of one record, or of stacked ones. NumPy's arrays stay so, which compiles nothing."""
        xp = np if isinstance(record.x, np.ndarray) else jnp
        (fun, violation), nit = record.best.shown(xp), xp.maximum(record.generations - 1, 0)
        reports = {each.name: each.report(record.parts[each.name], record, layout, xp) for each in self.recorders}
        x, is_feasible = layout.unflatten(record.x), violation == 0
        space = jax.tree.map(lambda bound: xp.broadcast_to(bound, record.x.shape), self.space)
        counts = record.nfev, nit, record.status
        return Result(x, fun, violation, is_feasible, *counts, is_feasible, reports, space, has_runs)
