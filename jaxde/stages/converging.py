"""Stopping under `atol` and `rtol`, once looking elsewhere has found nothing better."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.stages.spec import Job
from jaxde.stages.stage import EvaluatedBatch, StepContext
from jaxde.stages.wrappers import Nested, StageWrapper
from jaxde_kernels.lanes import select

_SAME_MINIMUM = 10  # tolerances: a search that has settled to within one may still be some way off


class Evidence(NamedTuple):
    began_at: Array
    best: Fitness
    """The best of the search that is under way, which began at `began_at`."""
    agreeing: Array
    """The evaluations of the searches that have ended at the best value again, since the last gain."""


@pytree
class Converging(StageWrapper):
    """Ends its stage once enough of its searches agree. A search lasts from one fresh start to the next."""

    enough_agreeing: int
    most_fruitless: int
    """It also stops after so many evaluations without a gain, if that is more than came before."""

    def own_at_start(self, own: Any, now: StepContext) -> Evidence:
        return Evidence(now.spent, now.spec.worst(), jnp.int32(0))

    def tell(self, state: Nested, now: StepContext, told: EvaluatedBatch) -> Nested:
        assert now.tolerance is not None
        (began_at, best, agreeing), after = state.own, super().tell(state, now, told)
        latest = told.fitness.best(told.mask)
        best = select(latest.beats(best) & ~self.is_polishing(state), latest, best)
        has_gained = now.improved_at > began_at
        agrees = ~now.best.failed & ~now.best.raised(_SAME_MINIMUM * now.tolerance).beats(best)
        has_ended = self.fresh_starts(after) > self.fresh_starts(state)
        agreeing = jnp.where(has_gained, 0, agreeing + jnp.where(has_ended & agrees, now.spent - began_at, 0))
        own = select(has_ended, Evidence(now.spent, now.spec.worst(), agreeing), Evidence(began_at, best, agreeing))
        return after._replace(own=own)

    def is_finished(self, state: Nested, now: StepContext) -> Array:
        is_fruitless = state.own.began_at - now.improved_at >= jnp.maximum(self.most_fruitless, now.improved_at)
        has_looked_elsewhere = self.fresh_starts(state) > 1  # the first fresh search ends as the second begins
        has_settled = (state.own.agreeing >= self.enough_agreeing) | is_fruitless & has_looked_elsewhere
        return super().is_finished(state, now) | has_settled & now.best.reaches(jnp.array(jnp.inf))

    def describe(self, job: Job) -> list[str]:
        return [
            *super().describe(job),
            f"It stops once fresh searches with {self.enough_agreeing:,} evaluations in all have ended "
            f"at the best value, or at least {self.most_fruitless:,} have gained nothing.",
        ]
