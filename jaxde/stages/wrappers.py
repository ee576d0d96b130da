"""Stages that are another stage with something changed."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.operators.balance import Balance
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.lanes import when


class Nested(NamedTuple):
    inner: Any
    own: Any


@pytree
class StageWrapper(Stage[Nested]):
    """Passes everything on to its stage. A subclass overrides what it changes, and may keep state of its own."""

    stage: Stage[Any]

    def own_at_start(self, own: Any, now: StepContext) -> Any:
        """The wrapper's own state when it begins. `own` is what it was before, or None the first time."""
        return None

    def init(self, now: StepContext) -> Nested:
        return Nested(self.stage.init(now), self.own_at_start(None, now))

    def begin(self, state: Nested, now: StepContext, start: Centre) -> Nested:
        return Nested(self.stage.begin(state.inner, now, start), self.own_at_start(state.own, now))

    def ask(self, state: Nested, now: StepContext) -> Proposal:
        return self.stage.ask(state.inner, now)

    def tell(self, state: Nested, now: StepContext, told: EvaluatedBatch) -> Nested:
        return state._replace(inner=self.stage.tell(state.inner, now, told))

    def is_finished(self, state: Nested, now: StepContext) -> Array:
        return self.stage.is_finished(state.inner, now)

    def reporting(self, state: Nested) -> list[tuple[Stage[Any], Any]]:
        return [(self.stage, state.inner)]

    def describe(self, job: Job) -> list[str]:
        return self.stage.describe(job)

    def needs(self, job: Job) -> Needs:
        return self.stage.needs(job)

    def usual_steps(self, job: Job, lanes: int) -> int:
        return self.stage.usual_steps(job, lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        return self.stage.most_steps(job, lanes)


@pytree
class Balanced(StageWrapper):
    """Shows its stage each constraint weighed by its typical size in the first `samples`, so that units drop out."""

    samples: int

    def own_at_start(self, own: Any, now: StepContext) -> tuple[Balance, Array]:
        return own or (Balance.empty(now.spec.constraints, now.spec.value_type), jnp.int32(0))

    def tell(self, state: Nested, now: StepContext, told: EvaluatedBatch) -> Nested:
        (balance, seen), kind = state.own, now.spec.value_type
        sizes = told.values.parts[:, 1:].astype(kind)
        balance = when(seen < self.samples, partial(balance.added, sizes, told.mask), balance)
        judged = Fitness.of(told.values.f.astype(kind), balance.violation(told.values.excess.astype(kind)))
        return super().tell(state._replace(own=(balance, seen + told.live)), now, told._replace(fitness=judged))
