"""Why a run stops: the rules, and the combinator that applies some of them to one part of a search."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.core.result import Status
from jaxde.stages.spec import Job
from jaxde.stages.stage import EvaluatedBatch, Stage, StepContext
from jaxde.stages.wrappers import StageWrapper, WrapperState
from jaxde_kernels.lanes import select

_SAME_MINIMUM = 10  # tolerances: a search that has settled to within one may still be some way off


class Rule(abc.ABC):
    """A reason to stop. It is a pytree whose numbers are leaves.

    The engine's rules end the run at once. Those of an `Until` end one stage, and may keep a state of their own.
    """

    status: ClassVar[Status]

    @abc.abstractmethod
    def is_met(self, own: Any, context: StepContext) -> Array: ...

    def start(self, context: StepContext) -> Any:
        return None

    def tell(
        self, own: Any, context: StepContext, told: EvaluatedBatch, stage: Stage[Any], before: Any, after: Any
    ) -> Any:
        """Update the rule's state after a batch, which has changed the stage's from `before` to `after`."""
        return own


def first_met(rules: Sequence[Rule], states: Sequence[Any], context: StepContext, otherwise: Status) -> Array:
    """The status of the first rule that is met."""
    status = jnp.int32(otherwise)
    for rule, own in reversed(list(zip(rules, states, strict=True))):
        status = jnp.where(rule.is_met(own, context), jnp.int32(rule.status), status)
    return status


@pytree
class Budget(Rule):
    status = Status.MAX_EVALS

    evaluations: Any

    def is_met(self, own: None, context: StepContext) -> Array:
        return context.spent >= self.evaluations


@pytree
class Deadline(Budget):
    """The evaluations that a timed run has time for."""

    status = Status.MAX_TIME


@pytree
class Target(Rule):
    status = Status.TARGET

    value: Any

    def is_met(self, own: None, context: StepContext) -> Array:
        return context.best.reaches(self.value)


@pytree
class Patience(Rule):
    status = Status.PATIENCE

    evaluations: int

    def is_met(self, own: None, context: StepContext) -> Array:
        return context.spent - context.improved_at >= self.evaluations

    def __str__(self) -> str:
        return f"after {self.evaluations:,} evaluations without a gain"


class Evidence(NamedTuple):
    began_at: Array
    best: Fitness
    """The best of the search that is under way, which began at `began_at`."""
    agreeing: Array
    """The evaluations of the searches that have ended at the best value again, since the last gain."""
    fresh_starts: Array


@pytree
class Agreement(Rule):
    """Met once enough searches agree to within the tolerance. A search lasts from one fresh start to the next."""

    status = Status.CONVERGED

    enough_agreeing: int
    most_fruitless: int
    """The rule is also met after this many evaluations without a gain, if that is more than came before."""

    def start(self, context: StepContext) -> Evidence:
        return Evidence(context.spent, context.spec.worst(), jnp.int32(0), jnp.int32(0))

    def tell(
        self, own: Evidence, context: StepContext, told: EvaluatedBatch, stage: Stage[Any], before: Any, after: Any
    ) -> Evidence:
        assert context.tolerance is not None
        latest, starts = told.fitness.best(told.mask), stage.fresh_starts(after)
        best = select(latest.beats(own.best) & ~stage.is_polishing(before), latest, own.best)
        agrees = ~context.best.failed & ~context.best.raised(_SAME_MINIMUM * context.tolerance).beats(best)
        has_ended = starts > stage.fresh_starts(before)
        agreeing = own.agreeing + jnp.where(has_ended & agrees, context.spent - own.began_at, 0)
        began_at, best = select(has_ended, (context.spent, context.spec.worst()), (own.began_at, best))
        return Evidence(began_at, best, jnp.where(context.improved_at > own.began_at, 0, agreeing), starts)

    def is_met(self, own: Evidence, context: StepContext) -> Array:
        is_fruitless = own.began_at - context.improved_at >= jnp.maximum(self.most_fruitless, context.improved_at)
        has_looked_elsewhere = own.fresh_starts > 1  # the first fresh search ends as the second begins
        has_settled = (own.agreeing >= self.enough_agreeing) | is_fruitless & has_looked_elsewhere
        return has_settled & context.best.reaches(jnp.array(jnp.inf))

    def __str__(self) -> str:
        return (
            f"once fresh searches with {self.enough_agreeing:,} evaluations in all have ended at the best value, "
            f"or at least {self.most_fruitless:,} have gained nothing"
        )


@pytree
class Until(StageWrapper):
    """Ends its stage once a rule is met, and so leaves later phases their turn. The last rule explains other ends."""

    rules: tuple[Rule, ...]

    def own_at_start(self, own: Any, context: StepContext) -> tuple[Any, ...]:
        return tuple(rule.start(context) for rule in self.rules)

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        inner, each = self.stage.tell(state.inner, context, told), zip(self.rules, state.own, strict=True)
        return WrapperState(
            inner, tuple(rule.tell(own, context, told, self.stage, state.inner, inner) for rule, own in each)
        )

    def is_finished(self, state: WrapperState, context: StepContext) -> Array:
        is_met = first_met(self.rules, state.own, context, Status.RUNNING) != Status.RUNNING.value
        return super().is_finished(state, context) | is_met

    def findings(self, state: WrapperState, context: StepContext) -> dict[str, Any]:
        return super().findings(state, context) | {
            "status": first_met(self.rules, state.own, context, self.rules[-1].status)
        }

    def describe(self, job: Job) -> list[str]:
        return [*super().describe(job), *(f"It stops {rule}." for rule in self.rules)]
