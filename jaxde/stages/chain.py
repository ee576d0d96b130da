"""Stages one after another. Legs with equal stages share that stage's arrays and its code."""

import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.stages.combinators import asked_where
from jaxde.stages.samples import Given, Origin, at_best, where_left
from jaxde.stages.stage import CPU_BATCHES, Asked, Centre, Now, Slopes, Stage, Told
from jaxde.stages.task import Task
from jaxde_kernels.lanes import once, select, when
from jaxde_kernels.masked import take

_UNLIMITED = 2**31 - 1


class Past(NamedTuple):
    """What a chain knows when it decides about its legs."""

    has_gained: Array
    """Whether the last leg improved on the best point."""
    states: dict[Stage[Any], Any]


Question = Callable[[Now, Past], Array]


@dataclasses.dataclass(frozen=True)
class Leg:
    """A stage's turn, with at `most` so many evaluations and `leaving` so many. With none to spend, it is passed by."""

    stage: Stage[Any]
    origin: Origin = at_best
    most: int = _UNLIMITED
    leaving: int = 0
    repeats: bool = False
    """Whether it begins again and again, until its evaluations are spent."""
    goes_back: int = 0
    """Afterwards the chain goes back by so many legs, as long as this one has evaluations to spend."""
    only_if: Question | None = None
    until: Question | None = None
    spread: Question | None = None
    """How far from its origin to look first, or 0 to leave that to the stage."""


class Turns(NamedTuple):
    turn: Array
    began_at: Array
    states: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Chain(Stage[Turns]):
    legs: tuple[Leg, ...]

    @functools.cached_property
    def _stages(self) -> tuple[Stage[Any], ...]:
        return tuple(dict.fromkeys(leg.stage for leg in self.legs))

    def _of_leg(self, turn: Array, field: Callable[[Leg], int]) -> Array:
        """0 after the last leg."""
        return take(jnp.array([*(min(field(leg), _UNLIMITED) for leg in self.legs), 0], jnp.int32), turn)

    def _has(self, turn: Array, field: str, value: Any) -> Array:
        return self._of_leg(turn, lambda leg: getattr(leg, field) == value) == 1

    def _has_turn(self, stage: Stage[Any], turn: Array) -> Array:
        return self._has(turn, "stage", stage)

    def _within_leg(self, state: Turns, now: Now, least_room: int = 0) -> Now:
        """A leg that has begun always gets one evaluation."""
        most = self._of_leg(state.turn, lambda leg: leg.most)
        leaving = self._of_leg(state.turn, lambda leg: leg.leaving)
        allowance = jnp.maximum(jnp.minimum(now.end - leaving - state.began_at, most), 1)
        end = state.began_at + allowance
        if now.task.is_timed:  # its end may have moved into the past
            end = jnp.maximum(end, now.spent + least_room)
        return dataclasses.replace(now, end=jnp.minimum(end, now.end))

    def init(self, now: Now) -> Turns:
        return Turns(jnp.int32(0), now.spent, tuple(stage.init(now) for stage in self._stages))

    def begin(self, state: Turns, now: Now) -> Turns:
        state, first = Turns(jnp.int32(0), now.spent, state.states), self.legs[0]
        now = dataclasses.replace(self._within_leg(state, now), origin=first.origin(now))
        return state._replace(states=(first.stage.begin(state.states[0], now), *state.states[1:]))

    def ask(self, state: Turns, now: Now) -> Asked:
        now = self._within_leg(state, now, least_room=1)
        if len(self._stages) == 1:
            asked = self._stages[0].ask(state.states[0], now)
            return asked._replace(live=jnp.where(self.is_finished(state, now), 0, asked.live), notes=(asked.notes,))
        points, notes = jnp.zeros((now.lanes, now.task.dim), now.task.dtype), []
        asked = Asked(points, jnp.int32(0), wants_slopes=self.slopes and jnp.array(False))  # type: ignore[arg-type]
        asked = asked._replace(episodes=now.lane_numbers if now.task.is_noisy else None)
        for stage, own in zip(self._stages, state.states, strict=True):
            asked = asked_where(self._has_turn(stage, state.turn), stage, own, now, asked)
            notes.append(asked.notes)
        return asked._replace(notes=tuple(notes))

    def tell(self, state: Turns, now: Now, told: Told) -> Turns:
        within, states, is_over = self._within_leg(state, now), [], jnp.array(False)
        for stage, own, notes in zip(self._stages, state.states, told.notes, strict=True):
            is_told = self._has_turn(stage, state.turn) & (told.live > 0)
            learn = partial(_learnt, stage, within, told._replace(live=jnp.where(is_told, told.live, 0), notes=notes))
            own, is_over = learn((own, is_over)) if len(self._stages) == 1 else once(is_told, learn, (own, is_over))
            states.append(own)
        state, is_cut = state._replace(states=tuple(states)), now.spent >= within.end
        for until in dict.fromkeys(leg.until for leg in self.legs if leg.until):
            is_cut |= self._has(state.turn, "until", until) & until(now, self._past(state, now))
        is_over = (is_over | (told.live > 0) & is_cut) & (now.spent < now.end)
        return once(is_over, partial(self._moved_on, is_over, now), state)

    def _past(self, state: Turns, now: Now) -> Past:
        return Past(now.improved_at > state.began_at, dict(zip(self._stages, state.states, strict=True)))

    def _moved_on(self, is_over: Array, now: Now, state: Turns) -> Turns:
        again = self._has(state.turn, "repeats", True) & (now.spent < self._within_leg(state, now).end)
        turn = jnp.where(again | ~is_over, state.turn, self._next_turn(state, now))
        if any(leg.origin is where_left for leg in self.legs):
            left = self.centre(state, now)
            now = dataclasses.replace(now, origin=left.x, spread=left.spread)
        for spread in dict.fromkeys(leg.spread for leg in self.legs if leg.spread):
            wanted, otherwise = spread(now, self._past(state, now)), 0 if now.spread is None else now.spread
            now = dataclasses.replace(now, spread=jnp.where(self._has(turn, "spread", spread), wanted, otherwise))
        state = Turns(turn, jnp.where(turn == state.turn, state.began_at, now.spent), state.states)
        origin = now.origin
        for choose in dict.fromkeys(leg.origin for leg in self.legs):
            origin = jnp.where(self._has(turn, "origin", choose), choose(now), origin)
        now = dataclasses.replace(self._within_leg(state, now), origin=origin)
        goes_back = any(leg.goes_back == number for number, leg in enumerate(self.legs) if number)
        can_begin = {leg.stage for number, leg in enumerate(self.legs) if number or leg.repeats or goes_back}
        states = (
            when(is_over & self._has_turn(stage, turn), partial(stage.begin, own, now), own)
            if stage in can_begin
            else own
            for stage, own in zip(self._stages, state.states, strict=True)
        )
        return state._replace(states=tuple(states))

    def _next_turn(self, state: Turns, now: Now) -> Array:
        past, turn = self._past(state, now), jnp.int32(len(self.legs))
        for number, leg in reversed(list(enumerate(self.legs))[1:]):
            is_wanted = (now.spent < now.end - min(leg.leaving, _UNLIMITED)) & leg.stage.is_wanted(
                past.states[leg.stage], now
            )
            is_wanted &= leg.only_if is None or leg.only_if(now, past)
            turn = jnp.where((number > state.turn) & is_wanted, number, turn)
        for number, leg in enumerate(self.legs):
            if leg.goes_back:
                turn = jnp.where(
                    (state.turn == number) & (now.spent < now.end - min(leg.leaving, _UNLIMITED)),
                    number - leg.goes_back,
                    turn,
                )
        return turn

    def is_finished(self, state: Turns, now: Now) -> Array:
        return state.turn == len(self.legs)

    def generations(self, state: Turns) -> Array:
        counts = (stage.generations(own) for stage, own in zip(self._stages, state.states, strict=True))
        return sum(counts, jnp.int32(0))

    def centre(self, state: Turns, now: Now) -> Centre:
        centre = super().centre(state, now)
        for stage, own in zip(self._stages, state.states, strict=True):
            centre = select(self._has_turn(stage, state.turn), stage.centre(own, now), centre)
        return centre

    def _widest(self, task: Task) -> int:
        return max(stage.lanes(task) for stage in self._stages)

    def lanes(self, task: Task) -> int:
        return int(self._widest(task) / self.grain(task) + 0.5) * self.grain(task)

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def grain(self, task: Task) -> int:
        widest = self._widest(task)
        if task.lockstep:
            return widest
        widths = (n for n in (widest, *CPU_BATCHES) if n <= widest)
        return next((n for n in widths if n * (self.usual_steps(task, n) - 1) <= task.most_padding * task.budget), 1)

    def usual_steps(self, task: Task, lanes: int) -> int:
        """If each leg takes all that it may."""
        steps, left = 0, task.budget
        for leg in self.legs:
            spent = max(min(leg.most, left - leg.leaving), 0)
            steps, left = steps + leg.stage.usual_steps(task.within(spent), lanes), left - spent
        return steps

    def most_steps(self, task: Task, lanes: int) -> int:
        if any(leg.goes_back for leg in self.legs):
            return task.budget
        shares = ((leg.stage, max(min(leg.most, task.budget - leg.leaving), 1)) for leg in self.legs)
        return min(sum(stage.most_steps(task.within(share), lanes) for stage, share in shares), task.budget)

    @property
    def kinds(self) -> int:
        return sum(stage.kinds for stage in self._stages)

    @property
    def slopes(self) -> Slopes | None:
        return next((stage.slopes for stage in self._stages if stage.slopes), None)


def _learnt(stage: Stage[Any], now: Now, told: Told, before: tuple[Any, Array]) -> tuple[Any, Array]:
    state = stage.close(stage.tell(before[0], now, told), now)
    return state, before[1] | (told.live > 0) & stage.is_finished(state, now)


def chain(*legs: Leg | Stage[Any] | None) -> Chain:
    """A bare stage is a leg with no limits. None stands for a leg that is left out, as does `most=0`."""
    present = (leg if isinstance(leg, Leg) else Leg(leg) for leg in legs if leg is not None)
    return Chain(tuple(leg for leg in present if leg.most > 0))


def given(task: Task) -> Leg:
    return Leg(Given(), most=task.given)


def has_gained(now: Now, past: Past) -> Array:
    return past.has_gained
