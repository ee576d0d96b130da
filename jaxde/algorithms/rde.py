"""RDE: Tao, Zhao, Wang and Gao (2024), as in the authors' release 1.1.0."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import FEWEST_MEMBERS, Algorithm, Batch, Generation
from jaxde.core.box import Box
from jaxde.core.checks import number_within
from jaxde.core.fitness import Fitness
from jaxde.core.pool import vacant
from jaxde.operators import adaptation, crossover, mutation, repair, selection
from jaxde.operators.adaptation import Memory
from jaxde.operators.archive import Archive
from jaxde.operators.tally import Tally
from jaxde_kernels.indices import NOBODY, linear_rank, uniform_index
from jaxde_kernels.masked import take

_FIRST_SHARE = 0.5


class State(NamedTuple):
    members: Array
    """Best first."""
    archive: Archive
    ranked_archive: Array
    memory: Memory
    ordered_share: Array
    tally: Tally


class Notes(NamedTuple):
    scale: Array
    rate: Array
    is_ordered: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class RDE(Algorithm[State, Notes]):
    """Reconstructed DE: two mutations that compete for trials, rank pressure and an archive."""

    perturbation: float = 0.2
    """The share of trials that get Cauchy noise."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "perturbation", number_within("perturbation", self.perturbation, 0, 1))

    def default_population(self, dim: int) -> int:
        return 18 * dim

    def init(self, size: int, box: Box, worst: Fitness) -> State:
        memory = Memory.filled(5, scale=0.3, rate=0.8)
        share = jnp.float32(_FIRST_SHARE)
        return State(
            vacant(size),
            Archive.empty(size),
            vacant(size),
            memory,
            share,
            Tally.empty(worst.f.dtype, *Notes._fields),
        )

    def kept(self, state: State) -> tuple[Array, ...]:
        return state.members, state.archive.slots

    def propose(self, state: State, now: Generation, batch: Batch) -> tuple[Array, Notes]:
        lanes = len(batch)
        scale, rate = state.memory.read(uniform_index(now.random.uniform(lanes), state.memory.cells + 1))
        scale, rate = adaptation.staged(
            now, adaptation.draw_scale(now, scale), adaptation.draw_rate(now, rate)
        )
        is_ordered = now.random.uniform(lanes) < state.ordered_share
        donors = mutation.ordered(now, self._donors(state, now, batch), is_ordered)

        x = now.pool.x(take(state.members, batch.index))
        mutant = mutation.toward(now, x, donors, scale)
        trial = jnp.where(
            crossover.binomial(now, rate), mutant, crossover.perturbed(now, x, self.perturbation)
        )
        return repair.midpoint(now, trial, x), Notes(scale, rate, is_ordered)

    def _donors(self, state: State, now: Generation, batch: Batch) -> mutation.Donors:
        n, t, u = now.size, now.progress, now.random.uniform(3, len(batch))
        itself = jnp.where(t < 0.5, batch.index, NOBODY)
        pbest = linear_rank(u[0], mutation.best_few(0.25 * (1 - t / 2), n), n, avoid=[itself])
        r1 = linear_rank(u[1], n, n, avoid=[pbest])
        r2 = linear_rank(u[2], n, n, avoid=[pbest, r1])
        stored = jnp.maximum(state.archive.size, 1)
        archived = take(state.ranked_archive, linear_rank(u[2], stored, stored))
        minus = jnp.where(state.archive.is_drawn(now, len(batch)), archived, take(state.members, r2))
        return mutation.Donors(take(state.members, pbest), take(state.members, r1), minus)

    def observe(self, state: State, now: Generation, batch: Batch, notes: Notes) -> State:
        outcome = selection.judge(now, batch.slots, take(state.members, batch.index), batch.live)
        return state._replace(tally=state.tally.added(outcome, **notes._asdict()))

    def update(self, state: State, now: Generation) -> State:
        outcome = selection.judge(now, now.trials, state.members, now.alive)
        members = selection.best_first(now, jnp.where(outcome.accepted, now.trials, state.members), now.alive)

        def capacity(t: Array) -> Array:
            room = (1 - t) * (len(members) - FEWEST_MEMBERS)
            return jnp.maximum(room.astype(jnp.int32), FEWEST_MEMBERS)

        archive = state.archive.added(now, state.members, outcome.success, capacity(now.progress))
        archive = archive.truncated(capacity(now.next_progress))
        ranked_archive = selection.best_first(now, archive.slots, archive.filled)

        memory, tally = state.memory, state.tally
        rate = adaptation.or_terminal(
            (memory.rate + tally.lehmer_mean("rate", undefined=0.5)) / 2, memory, tally
        )
        memory = memory.written(tally, tally.lehmer_mean("scale", undefined=0.5), rate)
        share = adaptation.operator_share(tally, "is_ordered", _FIRST_SHARE)
        return State(members, archive, ranked_archive, memory, share, tally.cleared())
