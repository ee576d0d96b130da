"""Basin hopping (Wales and Doye 1997), for funnels: a walk from minimum to minimum that sometimes goes uphill.

It takes turns with a descent. It begins where that ended, evaluates the point, and leaves off at the next start.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.stages.chain import Phase, loop
from jaxde.stages.samples import where_left
from jaxde.stages.stage import TELLING, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde_kernels.lanes import select

_ADAPTATION, _MEMORY = 0.15, 0.1


class BasinHoppingState(NamedTuple):
    here: Array
    fitness: Fitness
    arrived: Array
    """Where the last descent ended."""
    onward: Array
    length: Array
    """The most that a hop changes each variable, in half sides."""
    usual_rise: Array
    """The usual rise of the value from a minimum to a worse neighbour."""
    best: Fitness
    """The run's best fitness at the last hop."""


@pytree
class BasinHopping(Stage[BasinHoppingState]):
    title = "a hop from the present minimum"

    first_length: float
    returns: float
    """The share of hops that should end no higher than they began. Their length adapts to that."""
    temperature: float
    """The rise that is typically accepted, as a share of the usual rise."""

    def init(self, context: StepContext) -> BasinHoppingState:
        length, worst = jnp.asarray(self.first_length, context.spec.dtype), context.spec.worst()
        return BasinHoppingState(
            context.best_x, worst, context.best_x, context.best_x, length, jnp.zeros_like(worst.f), worst
        )

    def begin(self, state: BasinHoppingState, context: StepContext, start: Centre) -> BasinHoppingState:
        return state._replace(arrived=start.x)

    def ask(self, state: BasinHoppingState, context: StepContext) -> Proposal:
        return Proposal(
            jnp.broadcast_to(state.arrived, (context.lanes, context.spec.dim)), context.live_of(jnp.int32(1))
        )

    def tell(self, state: BasinHoppingState, context: StepContext, told: EvaluatedBatch) -> BasinHoppingState:
        random, found = context.random(TELLING), told.fitness.at(jnp.int32(0))
        rise = found.f - state.fitness.f
        is_higher = state.fitness.raised(1e-6 * jnp.abs(state.fitness.f)).beats(found)
        allowed = -self.temperature * state.usual_rise * jnp.log(random.uniform())
        here, fitness = select(~state.fitness.raised(allowed).beats(found), (state.arrived, found), state[:2])
        # The walk goes on from any better point that has been found, by whatever means.
        here, fitness = select(context.best.beats(state.best), (context.best_x, context.best), (here, fitness))
        share = jnp.where(state.usual_rise > 0, _MEMORY, 1)
        usual_rise = jnp.where(
            is_higher & jnp.isfinite(rise), state.usual_rise + share * (rise - state.usual_rise), state.usual_rise
        )
        growth = jnp.exp(_ADAPTATION * jnp.where(is_higher, -self.returns, 1 - self.returns))
        length = jnp.clip(state.length * growth.astype(state.length.dtype), 1e-4, 1)
        hop = length * (2 * random.uniform(1, context.spec.dim, dtype=context.spec.dtype) - 1) * context.box.half_width
        onward = context.box.clip(here[None] + jnp.where(jnp.array([context.spec.is_integer]), 0, hop))[0]
        return select(
            told.live > 0,
            BasinHoppingState(here, fitness, state.arrived, onward, length, usual_rise, context.best),
            state,
        )

    def is_finished(self, state: BasinHoppingState, context: StepContext) -> Array:
        return jnp.array(True)

    def centre(self, state: BasinHoppingState, context: StepContext) -> Centre:
        return Centre.at(state.onward)


def hopping(hops: BasinHopping, descent: Stage[Any], max_evals: int, reserve: int) -> tuple[Phase, ...]:
    """Hops, each followed by a descent of at most `max_evals`, until only `reserve` is left."""
    return loop(
        Phase(hops, where_left, 1, reserve), Phase(descent, where_left, max_evals, reserve, remark="from there")
    )
