"""An evolution strategy for hundreds of samples at a time, after CMSA-ES (Beyer and Sendhoff 2008).

CMA-ES adapts by paths over many generations, which is cautious when one generation says it all. Here each sample has a
step size of its own, and the best samples alone give the next mean, step size and shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.pytree import pytree
from jaxde.stages.cma.folding import Folding
from jaxde.stages.cma.gaussian import Gaussian
from jaxde.stages.giving_up import Progress
from jaxde.stages.stage import ASKING, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.linear import product
from jaxde_kernels.masked import take

_PATIENCE = 12


class SelfAdaptiveState(NamedTuple):
    gaussian: Gaussian
    progress: Progress
    generations: Array


@pytree
class SelfAdaptiveStrategy(Stage[SelfAdaptiveState]):
    title = "an evolution strategy that adapts within a generation"

    spread: float
    """The first deviation, in half sides."""
    selected: float
    """The share of the samples that it learns from."""
    haste: float
    """The rate at which it learns the shape, over that of CMA-ES."""
    step_variety: float
    """The deviation of the logarithm of the samples' step sizes."""

    def init(self, context: StepContext) -> SelfAdaptiveState:
        return SelfAdaptiveState(
            Gaussian.round(context.best_x, self.spread, is_diagonal=False), Progress.at_start(context), jnp.int32(0)
        )

    def begin(self, state: SelfAdaptiveState, context: StepContext, start: Centre) -> SelfAdaptiveState:
        mean = Folding.of(context.box).unfolded(start.x[None])[0]
        gaussian = Gaussian.round(mean, start.spread_or(self.spread), is_diagonal=False)
        return self.init(context)._replace(gaussian=gaussian, generations=state.generations)

    def ask(self, state: SelfAdaptiveState, context: StepContext) -> Proposal:
        random, kind = context.random(ASKING), context.spec.dtype
        half = random.normal(-(-context.lanes // 2), context.spec.dim).astype(kind)
        draws = jnp.concatenate([half, -half])[: context.lanes]
        logs = (self.step_variety * random.normal(context.lanes)).astype(kind)
        points = Folding.of(context.box).folded(state.gaussian.at(draws * jnp.exp(logs)[:, None]))
        return Proposal(points, context.live_of(jnp.int32(context.lanes)), (draws, logs))

    def tell(self, state: SelfAdaptiveState, context: StepContext, told: EvaluatedBatch) -> SelfAdaptiveState:
        order = told.fitness.order(told.mask, told.fitness.best(told.mask))
        draws, logs = (take(each, order[: context.lanes // 2]) for each in told.notes)
        gaussian = self._learnt(state.gaussian, draws, logs, context.lanes).fitted_to(
            Folding.of(context.box), context.spec
        )
        best, median = told.fitness.at(order[0]), told.fitness.at(order[context.lanes // 2])
        progress = state.progress.after(best, median, _PATIENCE).or_settled(best, median, True, context)
        progress = progress._replace(is_finished=progress.is_finished | best.is_blank)
        return select(told.live == context.lanes, SelfAdaptiveState(gaussian, progress, state.generations + 1), state)

    def _learnt(self, gaussian: Gaussian, draws: Array, logs: Array, samples: int) -> Gaussian:
        """Update the distribution from the better half of the samples, which come best first."""
        dim, ranks = draws.shape[1], jnp.arange(1, len(draws) + 1, dtype=draws.dtype)
        parents = jnp.maximum(self.selected * samples, 2).astype(draws.dtype)
        weights = jnp.maximum(jnp.log((parents + 0.5) / ranks), 0)
        weights /= jnp.sum(weights)
        effective = 1 / jnp.sum(weights**2)
        rate = jnp.minimum(jnp.asarray(self.haste, draws.dtype) * 2 * effective / ((dim + 2) ** 2 + effective), 0.95)
        scatter = product(draws.T * weights[None], draws)
        variance = jnp.trace(scatter) / dim
        shape = (1 - rate) * jnp.eye(dim, dtype=draws.dtype) + rate * scatter / variance
        return gaussian._replace(
            mean=gaussian.at(product(weights * jnp.exp(logs), draws)[None])[0],
            step=gaussian.step * jnp.sqrt(variance) * jnp.exp(product(weights, logs)),
            factor=product(gaussian.factor, lax.linalg.cholesky(shape, symmetrize_input=False)),
            age=gaussian.age + 1,
        )

    def is_finished(self, state: SelfAdaptiveState, context: StepContext) -> Array:
        return state.progress.is_finished

    def generations(self, state: SelfAdaptiveState) -> Array:
        return state.generations
