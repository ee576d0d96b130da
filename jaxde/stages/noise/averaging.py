"""CMA-ES for noisy values. It keeps no parent, so no lucky sample lives on, and its mean averages all that it saw.

A generation's points all meet the same few episodes, and are ranked by their means. The more the episodes disagree
about them, the more episodes the next generation gets.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.stages.cma.gaussian import Gaussian
from jaxde.stages.cma.strategy import CMAStage, CMAState
from jaxde.stages.giving_up import Progress
from jaxde.stages.noise.statistics import Estimate
from jaxde.stages.stage import Centre, EvaluatedBatch, Proposal, StepContext
from jaxde.stages.wrappers import StageWrapper, WrapperState
from jaxde_kernels.bits import fold
from jaxde_kernels.lanes import select, when
from jaxde_kernels.linear import length_of, or_one

_LEAST_SPREAD = 1e-4
_FEWEST_EPISODES = 2
_WANTED_BLUR, _BEARABLE_BLUR = 0.3, 0.6
_LEARNING_RATE = 0.3


@pytree
class NoisyCMAStage(CMAStage):
    """CMA-ES that never gives up, as generations meet different episodes and their values do not show progress."""

    def begin(self, state: CMAState, context: StepContext, start: Centre) -> CMAState:
        spread = jnp.clip(start.spread, _LEAST_SPREAD, self.spread)
        gaussian, rates, progress = self._set_out(context, start.x, jnp.int32(self.population), spread)
        return state._replace(gaussian=gaussian, rates=rates, progress=progress, told=jnp.int32(0))

    def _progress(self, state: CMAState, gaussian: Gaussian, marks: Fitness, context: StepContext) -> Progress:
        return state.progress._replace(best=marks.at(jnp.int32(0)))


class Episodes(NamedTuple):
    """The episodes that one generation has met so far."""

    size: Array
    sums: Fitness
    """The sum of each point's values, each less its episode's mean."""
    scatter: Array
    """The root of the sum of those values' squares."""
    has_succeeded: Array

    @staticmethod
    def none(like: Fitness) -> "Episodes":
        return Episodes(
            jnp.int32(0), like.map(jnp.zeros_like), jnp.zeros((), like.f.dtype), jnp.zeros(len(like.f), bool)
        )

    def with_one_more(self, fitness: Fitness, alive: Array) -> "Episodes":
        """A failure counts as the episode's worst success."""
        sound = alive & ~fitness.failed
        filled = fitness.map(lambda each: jnp.where(sound, each, jnp.max(jnp.where(sound, each, -jnp.inf))))
        centred = Fitness(filled.f - Estimate.of(filled, alive).mean.f, filled.violation)
        centred = centred.map(lambda each: jnp.where(alive & jnp.any(sound), each, 0))
        scatter = jnp.hypot(self.scatter, length_of(centred.f))
        return Episodes(self.size + 1, jax.tree.map(jnp.add, self.sums, centred), scatter, self.has_succeeded | sound)

    @property
    def blur(self) -> Array:
        """The share of the means' variance that is noise."""
        size = self.size.astype(jnp.float32)
        agreed = (length_of(self.sums.f) / or_one(self.scatter)).astype(jnp.float32) ** 2 / size
        return jnp.where(agreed > 0, jnp.minimum((1 - agreed) / (agreed * (size - 1)), 2), 0)


class AveragingState(NamedTuple):
    episodes: Episodes
    wanted: Array
    blur: Array


@pytree
class Averaging(StageWrapper):
    stage: NoisyCMAStage
    most_episodes: int

    def own_at_start(self, own: Any, context: StepContext) -> AveragingState:
        return AveragingState(
            Episodes.none(context.spec.worst(self.stage.room)), jnp.float32(_FEWEST_EPISODES), jnp.float32(_WANTED_BLUR)
        )

    def ask(self, state: WrapperState, context: StepContext) -> Proposal:
        sampling = state.inner
        same_each_episode = fold(fold(~context.seed, sampling.generations), sampling.told)
        asked = self.stage.ask(sampling, dataclasses.replace(context, batch_seed=same_each_episode))
        return asked._replace(episodes=jnp.full(context.lanes, context.spent - sampling.told))

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        sampling, own = self.stage.observe(state.inner, context, told), state.own

        def after_episode() -> WrapperState:
            alive = jnp.arange(len(sampling.draws), dtype=jnp.int32) < sampling.rates.size
            more = own._replace(episodes=own.episodes.with_one_more(sampling.fitness, alive))
            again = WrapperState(sampling._replace(told=jnp.int32(0)), more)
            return when(
                more.episodes.size >= jnp.rint(own.wanted), lambda: self._concluded(sampling, more, context), again
            )

        return when(sampling.told == sampling.rates.size, after_episode, WrapperState(sampling, own))

    def _concluded(self, sampling: CMAState, own: AveragingState, context: StepContext) -> WrapperState:
        fitness = select(own.episodes.has_succeeded, own.episodes.sums, sampling.fitness)
        sampling = self.stage.close(sampling._replace(fitness=fitness), context)
        wanted = own.wanted * jnp.exp(own.episodes.blur - _WANTED_BLUR) ** _LEARNING_RATE
        blur, step = own.blur + _LEARNING_RATE * (own.episodes.blur - own.blur), sampling.gaussian.step
        # Ranked by noise, the distribution would collapse wherever it is. Wider, it sees the landscape again.
        wider = step * jnp.exp(_LEARNING_RATE * (blur - _BEARABLE_BLUR)).astype(step.dtype)
        gaussian = sampling.gaussian._replace(step=jnp.maximum(step, jnp.minimum(wider, self.stage.spread)))
        wanted = jnp.clip(wanted, _FEWEST_EPISODES, jnp.maximum(self.most_episodes, _FEWEST_EPISODES))
        return WrapperState(sampling._replace(gaussian=gaussian), AveragingState(Episodes.none(fitness), wanted, blur))
