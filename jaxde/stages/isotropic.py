"""An evolution strategy for far more variables than there are evaluations to learn a covariance from.

Its samples are round, and all their ranks go into an estimate of the gradient, the worse half's with negative weights
(Arnold 2006). The step size is set by two-point adaptation (Hansen 2008), which takes a few generations where a
cumulative path would take about as many as there are variables.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.stages.giving_up import Progress
from jaxde.stages.samples import shares
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.lanes import when
from jaxde_kernels.linear import product
from jaxde_kernels.masked import take

_LEARNING_RATE, _DAMPING, _PATIENCE = 0.4, 3, 60


class IsotropicState(NamedTuple):
    mean: Array
    step: Array
    """The deviation of a sample, in half sides."""
    directions: Array
    """A direction for each sample. The first two go along the last move and back."""
    fitness: Fitness
    told: Array
    trend: Array
    """Positive while going further along the last move has been better than going back."""
    generations: Array
    progress: Progress


@pytree
class IsotropicStrategy(Stage[IsotropicState]):
    title = "an evolution strategy with one step size"

    distance: float
    """How far off the minimum is at first taken to be in each variable, in half sides."""
    stride: float
    """The length of a move over that of a sample."""
    population: int = static()
    shares_episodes: bool = static(default=False)
    """Whether a generation's samples all meet the same noise. Its values then say nothing about progress."""

    def _directions(self, context: StepContext, last_move: Array) -> Array:
        draws = (
            Stream(fold(context.batch_seed, 1))
            .normal((self.population - 2) * context.spec.dim)
            .astype(context.spec.dtype)
        )
        return jnp.concatenate([jnp.stack([last_move, -last_move]), draws.reshape(-1, context.spec.dim)])

    def init(self, context: StepContext) -> IsotropicState:
        zero, directions = jnp.int32(0), jnp.zeros((self.population, context.spec.dim), context.spec.dtype)
        step, trend = jnp.zeros((2,), context.spec.dtype)
        return IsotropicState(
            context.best_x,
            step,
            directions,
            context.spec.worst(self.population),
            zero,
            trend,
            zero,
            Progress.at_start(context),
        )

    def begin(self, state: IsotropicState, context: StepContext, start: Centre) -> IsotropicState:
        step = (start.spread_or(self.distance) * math.sqrt(self.population / context.spec.dim)).astype(
            context.spec.dtype
        )
        directions = self._directions(context, 2 * shares(context)[0] - 1)
        return self.init(context)._replace(
            mean=start.x, step=step, directions=directions, generations=state.generations
        )

    def ask(self, state: IsotropicState, context: StepContext) -> Proposal:
        numbers = context.next_of_round(state.told, self.population)
        points = state.mean[None] + state.step * take(state.directions, numbers) * context.box.half_width
        episodes = jnp.full(context.lanes, context.spent - state.told) if self.shares_episodes else None
        return Proposal(points, context.live_of(self.population - state.told), episodes=episodes)

    def tell(self, state: IsotropicState, context: StepContext, told: EvaluatedBatch) -> IsotropicState:
        fitness = told.collected(state.fitness, state.told, told.fitness)
        state = state._replace(fitness=fitness, told=state.told + told.live)
        return when(state.told == self.population, lambda: self._moved(state, context), state)

    def _moved(self, state: IsotropicState, context: StepContext) -> IsotropicState:
        # From −1 for the worst to 1 for the best. Equal values get equal scores, so a plateau moves nothing.
        scores = jnp.sum(state.fitness.leads(), axis=1) / self.population
        weights = (math.sqrt(2) * lax.erf_inv(scores[2:])).astype(context.spec.dtype)
        direction = product(weights - jnp.mean(weights), state.directions[2:]) / math.sqrt(self.population - 2)
        mean = context.box.clip(state.mean[None] + self.stride * state.step * direction[None] * context.box.half_width)[
            0
        ]
        trend = state.trend + _LEARNING_RATE * ((scores[0] - scores[1]).astype(state.trend.dtype) / 2 - state.trend)
        is_flat = jnp.all(scores == 0)
        step = jnp.minimum(state.step * jnp.where(is_flat, 1.5, jnp.exp(trend / _DAMPING)), 1)
        best = state.fitness.best(jnp.ones(self.population, bool))
        directions, progress = self._directions(context, direction), state.progress.after(best, best, _PATIENCE)
        return IsotropicState(
            mean, step, directions, state.fitness, jnp.int32(0), trend, state.generations + 1, progress
        )

    def is_finished(self, state: IsotropicState, context: StepContext) -> Array:
        return state.progress.is_finished & (not self.shares_episodes)

    def generations(self, state: IsotropicState) -> Array:
        return state.generations

    def centre(self, state: IsotropicState, context: StepContext) -> Centre:
        return Centre(state.mean, state.step)

    def needs(self, job: Job) -> Needs:
        return Needs(self.population)

    def rounds(self, job: Job) -> tuple[int, ...]:
        return (self.population,)
