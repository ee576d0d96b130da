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
from jaxde.stages.wrappers import Nested, StageWrapper
from jaxde_kernels.lanes import select

_SAME_MINIMUM = 10  # tolerances: a search that has settled to within one may still be some way off


class Rule(abc.ABC):
    """A reason to stop. It is a pytree whose numbers are leaves.

    The engine's rules end the run at once. Those of an `Until` end one stage, and may keep a state of their own.
    """

    status: ClassVar[Status]

    @abc.abstractmethod
    def is_met(self, own: Any, now: StepContext) -> Array: ...

    def start(self, now: StepContext) -> Any:
        return None

    def tell(self, own: Any, now: StepContext, told: EvaluatedBatch, stage: Stage[Any], before: Any, after: Any) -> Any:
        """Take in a batch, which has changed the stage's state from `before` to `after`."""
        return own


def first_met(rules: Sequence[Rule], states: Sequence[Any], now: StepContext, otherwise: Status) -> Array:
    """The status of the first rule that is met."""
    status = jnp.int32(otherwise)
    for rule, own in reversed(list(zip(rules, states, strict=True))):
        status = jnp.where(rule.is_met(own, now), jnp.int32(rule.status), status)
    return status


@pytree
class Budget(Rule):
    status = Status.MAX_EVALS

    evaluations: Any

    def is_met(self, own: None, now: StepContext) -> Array:
        return now.spent >= self.evaluations


@pytree
class Deadline(Budget):
    """The evaluations that a timed run has time for."""

    status = Status.MAX_TIME


@pytree
class Target(Rule):
    status = Status.TARGET

    value: Any

    def is_met(self, own: None, now: StepContext) -> Array:
        return now.best.reaches(self.value)


@pytree
class Patience(Rule):
    status = Status.PATIENCE

    evaluations: int

    def is_met(self, own: None, now: StepContext) -> Array:
        return now.spent - now.improved_at >= self.evaluations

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
    """It is also met after so many evaluations without a gain, if that is more than came before."""

    def start(self, now: StepContext) -> Evidence:
        return Evidence(now.spent, now.spec.worst(), jnp.int32(0), jnp.int32(0))

    def tell(
        self, own: Evidence, now: StepContext, told: EvaluatedBatch, stage: Stage[Any], before: Any, after: Any
    ) -> Evidence:
        assert now.tolerance is not None
        latest, starts = told.fitness.best(told.mask), stage.fresh_starts(after)
        best = select(latest.beats(own.best) & ~stage.is_polishing(before), latest, own.best)
        agrees = ~now.best.failed & ~now.best.raised(_SAME_MINIMUM * now.tolerance).beats(best)
        has_ended = starts > stage.fresh_starts(before)
        agreeing = own.agreeing + jnp.where(has_ended & agrees, now.spent - own.began_at, 0)
        began_at, best = select(has_ended, (now.spent, now.spec.worst()), (own.began_at, best))
        return Evidence(began_at, best, jnp.where(now.improved_at > own.began_at, 0, agreeing), starts)

    def is_met(self, own: Evidence, now: StepContext) -> Array:
        is_fruitless = own.began_at - now.improved_at >= jnp.maximum(self.most_fruitless, now.improved_at)
        has_looked_elsewhere = own.fresh_starts > 1  # the first fresh search ends as the second begins
        has_settled = (own.agreeing >= self.enough_agreeing) | is_fruitless & has_looked_elsewhere
        return has_settled & now.best.reaches(jnp.array(jnp.inf))

    def __str__(self) -> str:
        return (
            f"once fresh searches with {self.enough_agreeing:,} evaluations in all have ended at the best value, "
            f"or at least {self.most_fruitless:,} have gained nothing"
        )


@pytree
class Until(StageWrapper):
    """Ends its stage once a rule is met, and so leaves later phases their turn. The last rule explains other ends."""

    rules: tuple[Rule, ...]

    def own_at_start(self, own: Any, now: StepContext) -> tuple[Any, ...]:
        return tuple(rule.start(now) for rule in self.rules)

    def tell(self, state: Nested, now: StepContext, told: EvaluatedBatch) -> Nested:
        inner, each = self.stage.tell(state.inner, now, told), zip(self.rules, state.own, strict=True)
        return Nested(inner, tuple(rule.tell(own, now, told, self.stage, state.inner, inner) for rule, own in each))

    def is_finished(self, state: Nested, now: StepContext) -> Array:
        is_met = first_met(self.rules, state.own, now, Status.RUNNING) != Status.RUNNING.value
        return super().is_finished(state, now) | is_met

    def findings(self, state: Nested, now: StepContext) -> dict[str, Any]:
        return super().findings(state, now) | {"status": first_met(self.rules, state.own, now, self.rules[-1].status)}

    def describe(self, job: Job) -> list[str]:
        return [*super().describe(job), *(f"It stops {rule}." for rule in self.rules)]
