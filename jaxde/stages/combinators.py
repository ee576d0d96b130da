"""Stages made of stages."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.operators.balance import Balance
from jaxde.stages.stage import Asked, Now, Slopes, Stage, Task, Told
from jaxde_kernels.lanes import once, select, when


def begun_where(flag: Array, stage: Stage[Any], state: Any, now: Now) -> Any:
    return once(flag, lambda state: select(flag, stage.begin(state, now), state), state)


def asked_where(flag: Array, stage: Stage[Any], state: Any, now: Now, otherwise: Asked) -> Asked:
    """The stage's batch where `flag` holds. Its notes are zeros elsewhere."""

    def ask() -> Asked:
        asked = stage.ask(state, now)
        has_none = asked.wants_slopes is None and otherwise.wants_slopes is not None
        return asked._replace(wants_slopes=jnp.array(False)) if has_none else asked

    notes = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(ask).notes)
    return when(flag, ask, otherwise._replace(notes=notes))


def told_where(flag: Array, stage: Stage[Any], state: Any, now: Now, told: Told) -> Any:
    told = told._replace(live=jnp.where(flag, told.live, 0))
    return once(flag, lambda state: stage.close(stage.tell(state, now, told), now), state)


class Turns(NamedTuple):
    turn: Array
    states: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Chain(Stage[Turns]):
    stages: tuple[Stage[Any], ...]

    def init(self, now: Now) -> Turns:
        return Turns(jnp.int32(0), tuple(stage.init(now) for stage in self.stages))

    def begin(self, state: Turns, now: Now) -> Turns:
        return Turns(jnp.int32(0), (self.stages[0].begin(state.states[0], now), *state.states[1:]))

    def ask(self, state: Turns, now: Now) -> Asked:
        points, notes = jnp.zeros((now.lanes, now.task.dim), now.task.dtype), []
        asked = Asked(points, jnp.int32(0), wants_slopes=self.slopes and jnp.array(False))  # type: ignore[arg-type]
        for turn, (stage, own) in enumerate(zip(self.stages, state.states, strict=True)):
            asked = asked_where(state.turn == turn, stage, own, now, asked)
            notes.append(asked.notes)
        return asked._replace(notes=tuple(notes))

    def tell(self, state: Turns, now: Now, told: Told) -> Turns:
        states, turn, is_open = [], state.turn, jnp.array(False)
        for number, (stage, own, notes) in enumerate(zip(self.stages, state.states, told.notes, strict=True)):
            is_told = (state.turn == number) & (told.live > 0)
            own = told_where(is_told, stage, own, now, told._replace(notes=notes))
            if number > 0:
                begins = is_open & stage.is_wanted(own, now)
                own, is_open = begun_where(begins, stage, own, now), is_open & ~begins
            is_open |= is_told & stage.is_finished(own, now) & (now.spent < now.end)
            turn = jnp.where(is_open, number + 1, turn)
            states.append(own)
        return Turns(turn, tuple(states))

    def is_finished(self, state: Turns, now: Now) -> Array:
        return state.turn == len(self.stages)

    def is_wanted(self, state: Turns, now: Now) -> Array:
        return self.stages[0].is_wanted(state.states[0], now)

    def generations(self, state: Turns) -> Array:
        return sum((stage.generations(own) for stage, own in zip(self.stages, state.states, strict=True)), jnp.int32(0))

    def lanes(self, task: Task) -> int:
        return max(stage.lanes(task) for stage in self.stages)

    def most_steps(self, task: Task, lanes: int) -> int:
        return sum(stage.most_steps(task, lanes) for stage in self.stages)

    @property
    def slopes(self) -> Slopes | None:
        return next((stage.slopes for stage in self.stages if stage.slopes), None)


def chain(*stages: Stage[Any] | None) -> Stage[Any]:
    """One after another, each once the last is finished. None stands for a stage that is left out."""
    kept = tuple(stage for stage in stages if stage is not None)
    return kept[0] if len(kept) == 1 else Chain(kept)


class Nested(NamedTuple):
    inner: Any
    own: Any


@dataclasses.dataclass(frozen=True)
class Around(Stage[Nested]):
    """One stage, with something changed. A subclass may keep state of its own, and narrow what the stage sees."""

    stage: Stage[Any]

    def own_at_start(self, own: Any, now: Now) -> Any:
        """`own` is None the first time."""
        return None

    def narrowed(self, state: Nested, now: Now) -> Now:
        return now

    def init(self, now: Now) -> Nested:
        return Nested(self.stage.init(now), self.own_at_start(None, now))

    def begin(self, state: Nested, now: Now) -> Nested:
        state = state._replace(own=self.own_at_start(state.own, now))
        return state._replace(inner=self.stage.begin(state.inner, self.narrowed(state, now)))

    def ask(self, state: Nested, now: Now) -> Asked:
        return self.stage.ask(state.inner, self.narrowed(state, now))

    def tell(self, state: Nested, now: Now, told: Told) -> Nested:
        return state._replace(inner=self.stage.tell(state.inner, self.narrowed(state, now), told))

    def close(self, state: Nested, now: Now) -> Nested:
        return state._replace(inner=self.stage.close(state.inner, self.narrowed(state, now)))

    def is_finished(self, state: Nested, now: Now) -> Array:
        return self.stage.is_finished(state.inner, self.narrowed(state, now))

    def is_wanted(self, state: Nested, now: Now) -> Array:
        return self.stage.is_wanted(state.inner, now)

    def generations(self, state: Nested) -> Array:
        return self.stage.generations(state.inner)

    def lanes(self, task: Task) -> int:
        return self.stage.lanes(task)

    def most_steps(self, task: Task, lanes: int) -> int:
        return self.stage.most_steps(task, lanes)

    def usual_steps(self, task: Task, lanes: int) -> int:
        return self.stage.usual_steps(task, lanes)

    @property
    def batches_per_close(self) -> int:
        return self.stage.batches_per_close

    @property
    def slopes(self) -> Slopes | None:
        return self.stage.slopes


@dataclasses.dataclass(frozen=True)
class Limited(Around):
    """With at `most` so many evaluations, and `leaving` so many for what comes after. It always gets one."""

    most: int = 2**30
    leaving: int = 0

    def own_at_start(self, own: Any, now: Now) -> Array:
        return now.spent

    def narrowed(self, state: Nested, now: Now) -> Now:
        allowance = jnp.clip(now.end - self.leaving - state.own, 1, self.most)
        return dataclasses.replace(now, end=jnp.minimum(state.own + allowance, now.end))

    def is_finished(self, state: Nested, now: Now) -> Array:
        return super().is_finished(state, now) | (now.spent >= self.narrowed(state, now).end)

    def most_steps(self, task: Task, lanes: int) -> int:
        return super().most_steps(dataclasses.replace(task, budget=min(task.budget - self.leaving, self.most)), lanes)


@dataclasses.dataclass(frozen=True)
class Patient(Around):
    """Until the run has gone so many evaluations without improving."""

    patience: int

    def is_finished(self, state: Nested, now: Now) -> Array:
        return super().is_finished(state, now) | (now.spent - now.improved_at >= self.patience)


@dataclasses.dataclass(frozen=True)
class Restarting(Around):
    """Again and again, to the end."""

    def close(self, state: Nested, now: Now) -> Nested:
        inner = self.stage.close(state.inner, now)
        again = self.stage.is_finished(inner, now) & (now.spent < now.end)
        return state._replace(inner=begun_where(again, self.stage, inner, now))

    def is_finished(self, state: Nested, now: Now) -> Array:
        return jnp.array(False)


@dataclasses.dataclass(frozen=True)
class Balanced(Around):
    """With each constraint weighed by its typical size in the first `samples`, so that their units drop out."""

    samples: int

    def own_at_start(self, own: Any, now: Now) -> tuple[Balance, Array]:
        return own or (Balance.empty(now.task.constraints, now.task.value_type), jnp.int32(0))

    def tell(self, state: Nested, now: Now, told: Told) -> Nested:
        (balance, seen), kind = state.own, now.task.value_type
        sizes = told.values.parts[:, 1:].astype(kind)
        balance = when(seen < self.samples, partial(balance.added, sizes, told.mask), balance)
        judged = Fitness.of(told.values.f.astype(kind), balance.violation(told.values.excess.astype(kind)))
        return super().tell(state._replace(own=(balance, seen + told.live)), now, told._replace(fitness=judged))
