"""RDE for valleys that lie askew, where changing only some of the variables leads out of them."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.rde import RDE
from jaxde.algorithms.success_history import Move, Notes, State
from jaxde.core.algorithm import Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.sizes import Sizes
from jaxde.operators import covariance, crossover, mutation, repair
from jaxde_kernels.lanes import when

_MEMBERS_PER_AXIS = 1.5
_FIRST_SHARE, _LEAST_SHARE, _LEARNING_RATE = 0.7, 0.15, 0.4


class Own(NamedTuple):
    ordered_share: Array
    ranked_archive: Array
    axes: Array
    turned_share: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class EigenCrossoverRDE(RDE):
    """Some trials cross over along the population's own axes, as many as their gains deserve."""

    tallied: ClassVar[tuple[str, ...]] = (*RDE.tallied, "is_turned")

    def init_own(self, sizes: Sizes, box: Box, worst: Fitness) -> Any:
        return Own(
            *super().init_own(sizes, box, worst), jnp.eye(box.dim, dtype=box.lower.dtype), jnp.float32(_FIRST_SHARE)
        )

    def update_own(self, state: State, now: Generation) -> Any:
        share = state.own.turned_share
        gained = state.tally.mean("is_turned", undefined=share)
        share = jnp.clip(share + _LEARNING_RATE * (gained - share), _LEAST_SHARE, 1 - _LEAST_SHARE)
        axes = partial(covariance.grouped_axes, now, state.population.slots)
        has_enough = now.next_size > _MEMBERS_PER_AXIS * now.box.dim
        return Own(*super().update_own(state, now), when(has_enough, axes, state.own.axes), share)

    def propose(self, state: State, now: Generation, batch: Batch) -> tuple[Array, Notes]:
        parents, move, notes = self._drawn(state, now, batch)

        def trial(now: Generation, parents: Array, move: Move, rate: Array) -> tuple[Array, Array]:
            x, taken = now.pool.x(parents), crossover.binomial(now, rate)
            mutant, is_turned = mutation.toward(now, x, *move), now.random.uniform(len(x)) < state.own.turned_share
            turned = covariance.crossed_along(now, state.own.axes, taken, mutant, x)
            plain = jnp.where(taken, mutant, crossover.perturbed(now, x, self.perturbation))
            return repair.midpoint(now, jnp.where(is_turned[:, None], turned, plain), x), is_turned

        trials, is_turned = now.for_each_trial(batch, trial, parents, move, notes["rate"])
        return trials, notes | {"is_turned": is_turned}
