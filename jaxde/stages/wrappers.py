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


class WrapperState(NamedTuple):
    inner: Any
    own: Any


@pytree
class StageWrapper(Stage[WrapperState]):
    """Passes everything on to its stage. A subclass overrides what it changes, and may keep state of its own."""

    stage: Stage[Any]

    def own_at_start(self, own: Any, context: StepContext) -> Any:
        """Make the wrapper's own state as it begins. `own` is what that was before, or None the first time."""
        return None

    def init(self, context: StepContext) -> WrapperState:
        return WrapperState(self.stage.init(context), self.own_at_start(None, context))

    def begin(self, state: WrapperState, context: StepContext, start: Centre) -> WrapperState:
        return WrapperState(self.stage.begin(state.inner, context, start), self.own_at_start(state.own, context))

    def ask(self, state: WrapperState, context: StepContext) -> Proposal:
        return self.stage.ask(state.inner, context)

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        return state._replace(inner=self.stage.tell(state.inner, context, told))

    def is_finished(self, state: WrapperState, context: StepContext) -> Array:
        return self.stage.is_finished(state.inner, context)

    def reporting(self, state: WrapperState) -> list[tuple[Stage[Any], Any]]:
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

    def own_at_start(self, own: Any, context: StepContext) -> tuple[Balance, Array]:
        return own or (Balance.empty(context.spec.constraints, context.spec.value_type), jnp.int32(0))

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        (balance, seen), kind = state.own, context.spec.value_type
        sizes = told.values.parts[:, 1:].astype(kind)
        balance = when(seen < self.samples, partial(balance.added, sizes, told.mask), balance)
        judged = Fitness.of(told.values.f.astype(kind), balance.violation(told.values.excess.astype(kind)))
        return super().tell(state._replace(own=(balance, seen + told.live)), context, told._replace(fitness=judged))
