"""Stages made of stages."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.operators.balance import Balance
from jaxde.stages.stage import Asked, Centre, Now, Slopes, Stage, Told
from jaxde.stages.task import Task
from jaxde_kernels.lanes import when, zeros_of


def asked_where(flag: Array, stage: Stage[Any], state: Any, now: Now, otherwise: Asked) -> Asked:
    """The stage's batch where `flag` holds. Its notes are zeros elsewhere."""

    @partial(jax.jit, inline=True)  # so that it is traced once
    def ask() -> Asked:
        asked = stage.ask(state, now)
        has_none = asked.wants_slopes is None and otherwise.wants_slopes is not None
        asked = asked._replace(wants_slopes=jnp.array(False)) if has_none else asked
        has_none = asked.episodes is None and otherwise.episodes is not None
        return asked._replace(episodes=now.spent + now.lane_numbers) if has_none else asked

    notes = zeros_of(jax.eval_shape(ask).notes)
    return when(flag, ask, otherwise._replace(notes=notes))


class Nested(NamedTuple):
    inner: Any
    own: Any


@dataclasses.dataclass(frozen=True)
class Around(Stage[Nested]):
    """One stage, with something changed. A subclass may keep state of its own."""

    stage: Stage[Any]

    def own_at_start(self, own: Any, now: Now) -> Any:
        """`own` is None the first time."""
        return None

    def init(self, now: Now) -> Nested:
        return Nested(self.stage.init(now), self.own_at_start(None, now))

    def begin(self, state: Nested, now: Now) -> Nested:
        return Nested(self.stage.begin(state.inner, now), self.own_at_start(state.own, now))

    def ask(self, state: Nested, now: Now) -> Asked:
        return self.stage.ask(state.inner, now)

    def tell(self, state: Nested, now: Now, told: Told) -> Nested:
        return state._replace(inner=self.stage.tell(state.inner, now, told))

    def close(self, state: Nested, now: Now) -> Nested:
        return state._replace(inner=self.stage.close(state.inner, now))

    def is_finished(self, state: Nested, now: Now) -> Array:
        return self.stage.is_finished(state.inner, now)

    def is_wanted(self, state: Nested, now: Now) -> Array:
        return self.stage.is_wanted(state.inner, now)

    def generations(self, state: Nested) -> Array:
        return self.stage.generations(state.inner)

    def centre(self, state: Nested, now: Now) -> Centre:
        return self.stage.centre(state.inner, now)

    def lanes(self, task: Task) -> int:
        return self.stage.lanes(task)

    def grain(self, task: Task) -> int:
        return self.stage.grain(task)

    def most_steps(self, task: Task, lanes: int) -> int:
        return self.stage.most_steps(task, lanes)

    def usual_steps(self, task: Task, lanes: int) -> int:
        return self.stage.usual_steps(task, lanes)

    @property
    def batches_per_close(self) -> int:
        return self.stage.batches_per_close

    @property
    def kinds(self) -> int:
        return self.stage.kinds

    @property
    def slopes(self) -> Slopes | None:
        return self.stage.slopes


@dataclasses.dataclass(frozen=True)
class Patient(Around):
    """Until the run has gone so many evaluations without improving."""

    patience: int

    def is_finished(self, state: Nested, now: Now) -> Array:
        return super().is_finished(state, now) | (now.spent - now.improved_at >= self.patience)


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
