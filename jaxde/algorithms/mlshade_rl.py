"""mLSHADE-RL, in the reading nearest its authors' results, and with every point repaired, evaluated and charged."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.epsin import LSHADEcnEpSin, Own
from jaxde.algorithms.success_history import Move, Notes, State
from jaxde.core.algorithm import Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.sizes import Sizes
from jaxde.operators import adaptation, mutation
from jaxde.operators.selection import Outcome
from jaxde.stages.detours import with_detours
from jaxde.stages.evolution import Evolution
from jaxde.stages.local_search import LocalSearch
from jaxde.stages.rebuilding import Rebuilding
from jaxde.stages.spec import Job
from jaxde.stages.stage import Recipe, Stage
from jaxde_kernels.lanes import select

_WITH_ARCHIVE, _WITHOUT_ARCHIVE, _ORDERED = range(3)


class Shares(NamedTuple):
    """A row for each mutation, with its share of the trials and its gains and uses in this generation."""

    shares: Array
    gains: Array
    uses: Array

    @staticmethod
    def even(like: Array) -> "Shares":
        return Shares(jnp.full(3, 1 / 3, jnp.float32), jnp.zeros(3, like.dtype), jnp.zeros(3, like.dtype))

    def adapted(self) -> "Shares":
        even, merit = Shares.even(self.gains), self.gains / jnp.maximum(self.uses, 1)
        sound = jnp.all(merit > 0) & jnp.isfinite(jnp.sum(merit))
        shares = jnp.clip(merit / jnp.sum(merit), 0.1, 0.9).astype(jnp.float32)
        return even._replace(shares=jnp.where(sound, shares, even.shares))


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultiOperator(LSHADEcnEpSin):
    """LSHADE-cnEpSin with three mutations that compete for trials."""

    weighted_scale: bool = dataclasses.field(default=False, metadata={"formerly": True})
    """Whether two of them weight F by stages, as in the authors' released program, which misses their results."""

    def init_own(self, sizes: Sizes, box: Box, worst: Fitness) -> Own:
        return super().init_own(sizes, box, worst)._replace(shares=Shares.even(worst.f))

    def update_own(self, state: State, now: Generation) -> Own:
        return super().update_own(state, now)._replace(shares=state.own.shares.adapted())

    def draw_move(self, state: State, now: Generation, batch: Batch, notes: Notes) -> tuple[Move, Notes]:
        shares, u = state.own.shares.shares, now.random.uniform(len(batch))
        operator = (u > shares[0]).astype(jnp.int32) + (u > shares[0] + shares[1]).astype(jnp.int32)
        # Drawing r3 apart from an unused r2 leaves it uniform, so two of the mutations draw alike.
        peers = mutation.peers(now, state.population, batch, self.pbest)
        donors = select(operator == _WITH_ARCHIVE, self.draw_donors(state, now, batch), peers)
        donors, scale = mutation.ordered(now, donors, operator == _ORDERED), notes["scale"]
        if self.weighted_scale:
            scale *= jnp.where(operator == _WITHOUT_ARCHIVE, 1, adaptation.staged_pull(now))
        return Move(donors, scale), {"operator": operator}

    def note(self, state: State, now: Generation, batch: Batch, outcome: Outcome, notes: Notes) -> State:
        shares: Shares = state.own.shares
        relative = jnp.where(outcome.gain > 0, outcome.gain / jnp.abs(now.pool.fitness(batch.slots).f), 0)
        used = batch.live[None] & (notes["operator"][None] == jnp.arange(3, dtype=jnp.int32)[:, None])
        gains, uses = (jnp.sum(jnp.where(used, relative[None], 0), axis=1), jnp.sum(used, axis=1, dtype=relative.dtype))
        own = state.own._replace(shares=Shares(shares.shares, shares.gains + gains, shares.uses + uses))
        return super().note(state._replace(own=own), now, batch, outcome, notes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MLSHADERL(MultiOperator, Recipe):
    """Chauhan et al. (2024): three mutations, restarts of stuck members, and a late local search."""

    counts_stale: ClassVar[bool] = True

    def recipe(self, job: Job) -> Stage[Any]:
        return with_detours(Evolution.of(self, job), Rebuilding(), LocalSearch.of(job))
