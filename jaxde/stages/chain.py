"""Stages one after another.

The phases are rows of a table, which is data: chains of the same stages share a program, whatever their limits.
Phases that name the same stage share its arrays and its code.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.checks import LARGEST_COUNT
from jaxde.core.pytree import pytree, static
from jaxde.stages.samples import Given, Start, anywhere, at_best, closely_at_best, where_left
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde.stages.turns import proposed_if, told_if
from jaxde_kernels.lanes import once, select, when
from jaxde_kernels.masked import take

Signal = Callable[..., Array]
"""A method of one of the chain's stages, which gets that stage's state and the context; or a function, which gets
the count at which the last phase began and the context."""


@dataclasses.dataclass(frozen=True)
class Phase:
    """A stage's turn, with at most `max_evals` and leaving `reserve` unspent. With none to spend, it is skipped."""

    stage: Stage[Any]
    start: Start = at_best
    max_evals: int = LARGEST_COUNT
    reserve: int = 0
    repeats: bool = False
    """Whether the stage begins again and again, until the phase's evaluations are spent."""
    only_if: Signal | None = None
    until: Signal | None = None
    spread: Signal | None = None
    """How far from its start to look first."""
    loop_length: int = 0
    """How many phases, ending with this one, are run again and again. `loop` sets it."""
    remark: str = ""
    """The phase's start and condition in words, which follow the stage's title in `Solver.plan`."""


def loop(*phases: Phase) -> tuple[Phase, ...]:
    """Repeat these phases, each time with new allowances, for as long as the last has evaluations to spend."""
    return *phases[:-1], dataclasses.replace(phases[-1], loop_length=len(phases))


class _Row(NamedTuple):
    """A phase in numbers. Stages and starts go by their places in the chain, and signals too, from 1."""

    stage: Any = -1  # the end
    start: Any = 0
    only_if: Any = 0
    until: Any = 0
    spread: Any = 0
    max_evals: Any = 0
    reserve: Any = 0
    repeats: Any = 0
    loop_length: Any = 0
    remark: Any = 0


_Signals = tuple[tuple[int | None, Signal], ...]
"""Signals, each with the place of the stage whose method it is."""


class ChainState(NamedTuple):
    turn: Array
    began_at: Array
    states: tuple[Any, ...]
    fresh_starts: Array


@pytree
class Chain(Stage[ChainState]):
    stages: tuple[Stage[Any], ...]
    table: Array
    starts: tuple[Start, ...] = static()
    only_if: _Signals = static()
    until: _Signals = static()
    spread: _Signals = static()
    remarks: tuple[str, ...] = static()
    may_open: tuple[int, ...] = static()
    """The stages that may be the first to begin. Code to begin a stage is compiled only where it can be needed."""
    may_follow: tuple[int, ...] = static()

    def _row(self, turn: Array) -> _Row:
        return _Row(*take(self.table, turn))

    def _has_start(self, turn: Array, start: Start) -> Array | bool:
        return start in self.starts and self._row(turn).start == self.starts.index(start)

    def _signal(
        self, signals: _Signals, number: Array, default: Array, state: ChainState, context: StepContext
    ) -> Array:
        value = jnp.broadcast_to(default, number.shape)
        for own_number, (owner, signal) in enumerate(signals, 1):
            about = (state.began_at,) if owner is None else (self.stages[owner], state.states[owner])
            value = jnp.where(number == own_number, signal(*about, context), value)
        return value

    def _within_phase(self, state: ChainState, context: StepContext, least_room: int = 0) -> StepContext:
        """The context with the phase's own end. Under a time limit that may have moved into the past."""
        row = self._row(state.turn)
        allowance = jnp.maximum(jnp.minimum(context.end - row.reserve - state.began_at, row.max_evals), 1)
        end = jnp.maximum(state.began_at + allowance, context.spent + least_room)
        return dataclasses.replace(context, end=jnp.minimum(end, context.end))

    def init(self, context: StepContext) -> ChainState:
        return ChainState(
            jnp.int32(0), context.spent, tuple(stage.init(context) for stage in self.stages), jnp.int32(0)
        )

    def begin(self, state: ChainState, context: StepContext, start: Centre) -> ChainState:
        state = state._replace(turn=jnp.int32(-1), began_at=context.spent)
        turn = self._next_turn(state, context)
        own_start = self._start(turn, state, context, start)
        own_start = own_start._replace(spread=own_start.spread_or(start.spread))
        return self._begun(state._replace(turn=turn), context, own_start, self.may_open, jnp.array(True))

    def ask(self, state: ChainState, context: StepContext) -> Proposal:
        context, turn = self._within_phase(state, context, least_room=1), self._row(state.turn).stage
        proposal, notes = Proposal(jnp.zeros((context.lanes, context.spec.dim), context.spec.dtype), jnp.int32(0)), []
        for number, (stage, own) in enumerate(self.reporting(state)):
            proposal = proposed_if(turn == number, partial(stage.ask, own, context), proposal, context)
            notes.append(proposal.notes)
        return proposal._replace(notes=tuple(notes))

    def tell(self, state: ChainState, context: StepContext, told: EvaluatedBatch) -> ChainState:
        row, within, states, is_over = self._row(state.turn), self._within_phase(state, context), [], jnp.array(False)
        for number, (stage, own) in enumerate(self.reporting(state)):
            own_batch = told_if(row.stage == number, told, told.notes[number])
            own, is_over = once(own_batch.live > 0, partial(_told, stage, within, own_batch), (own, is_over))
            states.append(own)
        state = state._replace(states=tuple(states))
        is_cut = (context.spent >= within.end) | self._signal(self.until, row.until, jnp.array(False), state, context)
        is_over = (is_over | (told.live > 0) & is_cut) & (context.spent < context.end)
        return once(is_over, partial(self._moved_on, is_over, context), state)

    def _moved_on(self, is_over: Array, context: StepContext, state: ChainState) -> ChainState:
        row = self._row(state.turn)
        stays = ~is_over | (row.repeats == 1) & (context.spent < self._within_phase(state, context).end)
        loops = (row.loop_length > 0) & (context.spent < context.end - row.reserve)
        turn = jnp.where(loops, state.turn + 1 - row.loop_length, self._next_turn(state, context))
        turn = jnp.where(stays, state.turn, turn)
        left_at = self.centre(state, context) if where_left in self.starts else Centre.at(context.best_x)
        start, began_at = self._start(turn, state, context, left_at), jnp.where(stays, state.began_at, context.spent)
        is_fresh = is_over & self._has_start(turn, anywhere)
        return self._begun(
            ChainState(turn, began_at, state.states, state.fresh_starts + is_fresh),
            context,
            start,
            self.may_follow,
            is_over,
        )

    def _next_turn(self, state: ChainState, context: StepContext) -> Array:
        """The first later phase that is wanted and has evaluations to spend, or else the end."""
        rows, later = _Row(*self.table.T), jnp.arange(len(self.table), dtype=jnp.int32) > state.turn
        is_wanted = self._signal(self.only_if, rows.only_if, jnp.array(True), state, context)
        return lax.argmax(
            later & is_wanted & (context.spent < context.end - rows.reserve) | (rows.stage < 0), 0, jnp.int32
        )

    def _start(self, turn: Array, state: ChainState, context: StepContext, left_at: Centre) -> Centre:
        row, start = self._row(turn), left_at
        for number, choose in enumerate(self.starts):
            start = select(row.start == number, choose(context, left_at), start)
        return start._replace(spread=self._signal(self.spread, row.spread, start.spread, state, context))

    def _begun(
        self, state: ChainState, context: StepContext, start: Centre, among: Sequence[int], where: Array
    ) -> ChainState:
        turn, within, states = self._row(state.turn).stage, self._within_phase(state, context), list(state.states)
        for number in among:
            begin = partial(self.stages[number].begin, states[number], within, start)
            states[number] = when(where & (turn == number), begin, states[number])
        return state._replace(states=tuple(states))

    def is_finished(self, state: ChainState, context: StepContext) -> Array:
        return self._row(state.turn).stage < 0

    def reporting(self, state: ChainState) -> list[tuple[Stage[Any], Any]]:
        return list(zip(self.stages, state.states, strict=True))

    def fresh_starts(self, state: ChainState) -> Array:
        return super().fresh_starts(state) + state.fresh_starts

    def is_polishing(self, state: ChainState) -> Array:
        """A phase that goes on from where the one before left off is as near to the best point as that was."""
        turn = jnp.maximum(state.turn - self._has_start(state.turn, where_left), 0)
        each = (
            (self._row(turn).stage == i) & stage.is_polishing(own)
            for i, (stage, own) in enumerate(self.reporting(state))
        )
        return jnp.any(jnp.stack([jnp.asarray(self._has_start(state.turn, closely_at_best)), *each]))

    def centre(self, state: ChainState, context: StepContext) -> Centre:
        centre, turn = Centre.at(context.best_x), self._row(state.turn).stage
        for number, (stage, own) in enumerate(self.reporting(state)):
            centre = select(turn == number, stage.centre(own, context), centre)
        return centre

    def diagnostics(self, state: ChainState, context: StepContext) -> dict[str, Array]:
        """The diagnostics of the last stage that has any, and the phase's number, as `describe` counts them."""
        return super().diagnostics(state, context) | {"phase": state.turn + 1}

    @property
    def phases(self) -> list[_Row]:
        return [row for row in map(_Row._make, self.table.tolist()) if row.stage >= 0]

    def describe(self, job: Job) -> list[str]:
        lines = []
        for number, phase in enumerate(self.phases, 1):
            most = min(phase.max_evals, job.budget - phase.reserve)
            if most <= 0:
                continue
            first, *more = self.stages[phase.stage].describe(job.within(most))
            words = [f"{first} {self.remarks[phase.remark]}".strip(), *["again and again"] * phase.repeats]
            words += [f"at most {most:,} evaluations" if most < job.budget else "until it is done"]
            words += [f"and back to {number + 1 - phase.loop_length}"] if phase.loop_length else []
            lines += [f"{number}. {', '.join(words)}", *(f"   {line}" for line in more)]
        return lines

    def needs(self, job: Job) -> Needs:
        return Needs.of_all([stage.needs(job) for stage in self.stages])

    def usual_steps(self, job: Job, lanes: int) -> int:
        steps, left = 0, job.budget
        for phase in self.phases:  # as if each took all that it may
            spent = max(min(left if phase.loop_length else phase.max_evals, left - phase.reserve), 0)
            steps, left = steps + self.stages[phase.stage].usual_steps(job.within(spent), lanes), left - spent
        return steps

    def most_steps(self, job: Job, lanes: int) -> int:
        if any(phase.loop_length for phase in self.phases):
            return job.budget
        shares = ((phase.stage, max(min(phase.max_evals, job.budget - phase.reserve), 1)) for phase in self.phases)
        return min(sum(self.stages[stage].most_steps(job.within(share), lanes) for stage, share in shares), job.budget)


def _told(
    stage: Stage[Any], context: StepContext, told: EvaluatedBatch, before: tuple[Any, Array]
) -> tuple[Any, Array]:
    state = stage.tell(before[0], context, told)
    return state, before[1] | (told.live > 0) & stage.is_finished(state, context)


def chain(*parts: Phase | Stage[Any] | None) -> Chain:
    """A bare stage is a phase with no limits, and None stands for a phase that is left out.

    A phase with `max_evals=0` never has a turn either, but stays in the program.
    """
    phases = [part if isinstance(part, Phase) else Phase(part) for part in parts if part is not None]
    stages, starts, remarks = (
        list(dict.fromkeys(getattr(phase, name) for phase in phases)) for name in ("stage", "start", "remark")
    )
    kinds = ("only_if", "until", "spread")
    signals = {kind: list(dict.fromkeys([None, *(getattr(phase, kind) for phase in phases)])) for kind in kinds}

    def row(phase: Phase) -> _Row:
        only_if, until, spread = (signals[kind].index(getattr(phase, kind)) for kind in kinds)
        stage, start = stages.index(phase.stage), starts.index(phase.start)
        max_evals, reserve = min(phase.max_evals, LARGEST_COUNT), min(phase.reserve, LARGEST_COUNT)
        rest = phase.repeats, phase.loop_length, remarks.index(phase.remark)
        return _Row(stage, start, only_if, until, spread, max_evals, reserve, *rest)

    def unbound(signal: Any) -> tuple[int | None, Signal]:
        return (stages.index(signal.__self__), signal.__func__) if hasattr(signal, "__self__") else (None, signal)

    def places(some: list[Phase]) -> tuple[int, ...]:
        return tuple(sorted({stages.index(phase.stage) for phase in some}))

    rows = [row(phase) for phase in phases if phase.max_evals > 0]
    is_certain = [phase.max_evals > 0 and not phase.reserve and not phase.only_if for phase in phases]
    comes_back = phases[0].repeats or any(phase.loop_length == number for number, phase in enumerate(phases, 1))
    return Chain(
        tuple(stages),
        np.array(rows + [_Row()] * (1 + len(phases) - len(rows)), np.int32),  # type: ignore[arg-type]
        tuple(starts),
        **{kind: tuple(map(unbound, signals[kind][1:])) for kind in kinds},
        remarks=tuple(remarks),
        may_open=places(phases[: [*is_certain, True].index(True) + 1]),
        may_follow=places(phases[not comes_back :]),
    )


def given_points(job: Job) -> Phase | None:
    """The phase that evaluates `x0`, if there is one."""
    given = Given()
    return Phase(given, max_evals=job.given, only_if=given.is_due) if job.given else None


def has_gained(began_at: Array, context: StepContext) -> Array:
    """Whether the last phase improved on the best point."""
    return context.improved_at > began_at


def has_succeeded(began_at: Array, context: StepContext) -> Array:
    """Whether any evaluation has."""
    return ~context.best.failed


def has_nothing(began_at: Array, context: StepContext) -> Array:
    """Whether no evaluation has given anything to go by."""
    return context.best.is_blank
