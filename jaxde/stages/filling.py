"""Putting the idle lanes of a batch to use."""

import jax.numpy as jnp

from jaxde.core.pytree import pytree
from jaxde.stages.spec import Job
from jaxde.stages.stage import FILLING, EvaluatedBatch, Proposal, StepContext
from jaxde.stages.wrappers import Nested, StageWrapper

_RANGE_OF_HOPS = 12  # in natural logarithms


@pytree
class Filled(StageWrapper):
    """The lanes that its stage leaves idle try hops from the best point, of any length."""

    def ask(self, state: Nested, now: StepContext) -> Proposal:
        asked, random, kind = super().ask(state, now), now.random(FILLING), now.spec.dtype
        shares, lengths = random.uniform(now.lanes, now.spec.dim, dtype=kind), random.uniform(now.lanes, 1, dtype=kind)
        hops = now.best_x[None] + jnp.exp(-_RANGE_OF_HOPS * lengths) * (2 * shares - 1) * now.box.half_width
        hops = jnp.where(now.best.failed, now.box.at(shares), hops)
        fills = asked.live > 0 if asked.wants_jacobian is None else (asked.live > 0) & ~asked.wants_jacobian
        return asked._replace(
            points=jnp.where((now.lane_numbers < asked.live)[:, None], asked.points, hops),
            live=jnp.where(fills, jnp.minimum(now.lanes, now.room), asked.live),
            notes=(asked.notes, asked.live),
        )

    def tell(self, state: Nested, now: StepContext, told: EvaluatedBatch) -> Nested:
        notes, own = told.notes
        return super().tell(state, now, told._replace(live=jnp.minimum(own, told.live), notes=notes))

    def describe(self, job: Job) -> list[str]:
        return [*super().describe(job), "Spare lanes try random steps from the best point."]

    def usual_steps(self, job: Job, lanes: int) -> int:
        return -(-job.budget // lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        return job.budget if self.needs(job).jacobian_cost else self.usual_steps(job, lanes)
