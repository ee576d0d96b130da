"""RDEx (Tao et al. 2025) as in the authors' program, and its settings RDE26 and L-SRTDE."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Algorithm, Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.method import FEWEST_MEMBERS, is_off, setting, whole_setting
from jaxde.core.pool import vacant
from jaxde.core.sizes import Sizes
from jaxde.operators import adaptation, crossover, epsilon, mutation, repair, selection
from jaxde.operators.adaptation import Memory
from jaxde.operators.mutation import Donors
from jaxde.operators.ring import Ring
from jaxde.operators.tally import Tally
from jaxde.stages.evolution import Evolution
from jaxde.stages.spec import Job
from jaxde.stages.stage import Recipe, Stage
from jaxde_kernels.indices import exponential_rank, linear_rank, uniform_index
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import count_of, take
from jaxde_kernels.rows import rarely


class State(NamedTuple):
    elite: Array
    """The best of all that was accepted, best first."""
    newcomers: Array
    """How many trials this generation has accepted, which are the latest of the front."""
    front: Ring
    memory: Memory
    success_rate: Array
    ordered_share: Array
    tally: Tally


class Notes(NamedTuple):
    parents: Array
    scale: Array
    rate: Array
    is_ordered: Array


class Move(NamedTuple):
    """What an operator draws for each trial: F, CR and its donors' ranks."""

    scale: Array
    rate: Array
    pbest: Array
    r1: Array
    r2: Array

    @staticmethod
    def unused(lanes: int) -> "Move":
        return Move(*jnp.zeros((2, lanes), jnp.float32), *jnp.zeros((3, lanes), jnp.int32))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RDEx(Algorithm[State, Notes], Recipe):
    """First in CEC 2025: breeds from the latest successes, as greedily as the success rate allows."""

    perturbation: float = setting(0.4, 0, 1)
    """The share of trials that get Cauchy noise."""
    last_population: int = whole_setting(FEWEST_MEMBERS, least=FEWEST_MEMBERS)
    memory_size: int = whole_setting(5)
    """H."""
    first_scale: float = setting(1.0, 0.01, 1)
    first_rate: float = setting(1.0, 0, 1)
    """The CR that the memory begins with, as `first_scale` is its F."""
    pbest: float = setting(0.7, 0, 1)
    greed: float = setting(7.0, 0, 100)
    """A trial moves toward one of the best pbest·exp(−greed·success rate) of the elite."""
    pressure: float = setting(3.0, 0.01, 50)
    """k: a donor of rank r among N has the weight exp(−k·r/N)."""
    ordered_from: float = setting(0.7, 0, 1)
    """The share of the budget after which the ordered mutation is used."""
    ordered_share: float = setting(0.7, 0, 1)
    """The ordered mutation's share of the trials, at first and whenever either mutation gains nothing."""
    ordered_pbest: float = setting(0.17, 0, 1)
    """The ordered mutation's p at the start, which falls to half of that."""

    least_batches: ClassVar[int] = 4

    @property
    def last_size(self) -> int:
        return self.last_population

    def default_population(self, dim: int) -> int:
        return 18 * dim

    def recipe(self, job: Job) -> Stage[Any]:
        # It is greedier than RDEx-CSOP, under whose ε it would often settle on an infeasible point.
        return dataclasses.replace(Evolution.of(self, job), epsilon=epsilon.above_the_least)

    def init(self, sizes: Sizes, box: Box, worst: Fitness) -> State:
        size = sizes.first
        memory = Memory.filled(self.memory_size, self.first_scale, self.first_rate)
        rates = jnp.float32(0.5), jnp.float32(self.ordered_share)
        tally = Tally.empty(worst.f.dtype, "scale", "rate", "is_ordered")
        return State(vacant(size), jnp.int32(0), Ring.empty(size), memory, *rates, tally)

    def kept(self, state: State) -> tuple[Array, ...]:
        return state.front.slots, state.elite

    def propose(self, state: State, now: Generation, batch: Batch) -> tuple[Array, Notes]:
        lanes, front = len(batch), state.front
        is_ordered = self.uses_ordered(state, now, now.random.uniform(lanes))
        is_ordered = jnp.zeros(lanes, bool) if is_off(self.ordered_share) else is_ordered
        ordered = rarely(is_ordered, lambda: self.ordered_move(state, now, lanes), Move.unused(lanes))
        move = select(is_ordered, ordered, self.standard_move(state, now, lanes))
        r1 = take(front.slots, take(front.order, move.r1))
        donors = Donors(take(state.elite, move.pbest), r1, take(state.elite, move.r2))
        parents = take(front.slots, uniform_index(now.random.uniform(lanes), now.size))

        donors, taken = mutation.ordered(now, donors, is_ordered), crossover.binomial(now, move.rate)
        trials = now.for_each_trial(batch, self.trial, parents, donors, move.scale, taken)
        true_rate = jnp.sum(taken, axis=1, dtype=jnp.int32).astype(jnp.float32) / now.box.dim
        return trials, Notes(parents, move.scale, true_rate, is_ordered)

    def trial(self, now: Generation, parents: Array, donors: Donors, scale: Array, taken: Array) -> Array:
        x = now.pool.x(parents)
        mutant, inherited = mutation.toward(now, x, donors, scale), crossover.perturbed(now, x, self.perturbation)
        return self.repaired(now, jnp.where(taken, mutant, inherited), x)

    def uses_ordered(self, state: State, now: Generation, u: Array) -> Array:
        return (now.progress >= self.ordered_from) & (u < state.ordered_share)

    def standard_move(self, state: State, now: Generation, lanes: int) -> Move:
        n, u = now.size, now.random.uniform(5, lanes)
        # F stays 17 deviations inside [0, 1], so it needs no truncation.
        scale = self.mean_scale(state) + 0.02 * now.random.normal(lanes)
        _, rate = state.memory.read(uniform_index(u[1], state.memory.cells))
        pbest = uniform_index(u[2], self.best_few(state, now))
        r1, r2 = exponential_rank(u[3], n, self.pressure), uniform_index(u[4], n, avoid=[pbest])
        return Move(scale, adaptation.draw_rate(now, rate, spread=0.05), pbest, r1, r2)

    def best_few(self, state: State, now: Generation) -> Array:
        return mutation.best_few(self.pbest * jnp.exp(-self.greed * state.success_rate), now.size)

    def mean_scale(self, state: State) -> Array:
        return 0.4 + 0.25 * jnp.tanh(5 * state.success_rate)

    def ordered_move(self, state: State, now: Generation, lanes: int) -> Move:
        n, u = now.size, now.random.uniform(4, lanes)
        scale, rate = self.ordered_rates(state, now, uniform_index(u[0], state.memory.cells + 1))
        pbest = linear_rank(u[1], mutation.best_few(self.ordered_pbest * (1 - now.progress / 2), n), n)
        return Move(scale, rate, pbest, linear_rank(u[2], n, n), linear_rank(u[3], n, n, avoid=[pbest]))

    def ordered_rates(self, state: State, now: Generation, cell: Array) -> tuple[Array, Array]:
        scale, rate = state.memory.read(cell)
        return adaptation.staged(now, adaptation.draw_scale(now, scale), adaptation.draw_rate(now, rate))

    def repaired(self, now: Generation, trial: Array, parent: Array) -> Array:
        return repair.redraw(now, trial, parent)

    def learnt_scale(self, old: Array, mean: Array) -> Array:
        return mean

    def observe(self, state: State, now: Generation, batch: Batch, notes: Notes) -> State:
        outcome = selection.judge(now, batch.slots, notes.parents, batch.live)
        return state._replace(
            newcomers=state.newcomers + count_of(outcome.accepted),
            front=state.front.pushed(now, batch.slots, outcome.accepted),
            tally=state.tally.added(outcome, **notes._asdict()),
        )

    def update(self, state: State, now: Generation) -> State:
        memory, tally = state.memory, state.tally
        scale = self.learnt_scale(memory.scale, tally.lehmer_mean("scale", undefined=1.0))
        rate = (memory.rate + tally.lehmer_mean("rate", undefined=1.0)) / 2
        return State(
            elite=self._next_elite(state, now),
            newcomers=jnp.int32(0),
            front=state.front.shrunk(now),
            memory=memory.written(tally, scale, rate),
            success_rate=jnp.where(now.first, state.success_rate, tally.successes / now.size.astype(jnp.float32)),
            ordered_share=adaptation.operator_share(tally, "is_ordered", self.ordered_share),
            tally=tally.cleared(),
        )

    def _next_elite(self, state: State, now: Generation) -> Array:
        """The best of the elite and the newcomers, which contend in the order of their arrival."""
        count = jnp.where(now.first, 0, now.size) + state.newcomers
        ages = count - jnp.arange(2 * now.room, dtype=jnp.int32)
        contenders = jnp.where(ages > state.newcomers, jnp.tile(state.elite, 2), state.front.pushed_at(now, ages))
        return selection.best_first(now, contenders, ages > 0)[: now.room]

    def diagnostics(self, state: State) -> dict[str, Array]:
        return state.memory.means | {"mean_f": self.mean_scale(state), "ordered_share": state.ordered_share}


@dataclasses.dataclass(frozen=True, kw_only=True)
class RDE26(RDEx):
    """First in CEC 2026: RDEx with fewer members, little noise, and an earlier ordered mutation."""

    perturbation: float = setting(0.02, 0, 1)
    ordered_from: float = setting(0.6, 0, 1)

    def default_population(self, dim: int) -> int:
        return int(14.5 * dim)

    def uses_ordered(self, state: State, now: Generation, u: Array) -> Array:
        return jnp.where(now.progress < self.ordered_from, 2, u) * (1 - now.progress) < state.ordered_share


@dataclasses.dataclass(frozen=True, kw_only=True)
class LSRTDE(RDEx):
    """First in CEC 2024 (Stanovov and Semenkin): RDEx's ancestor, with no noise or ordered mutation."""

    perturbation: float = setting(0.0, 0, 1)
    ordered_share: float = setting(0.0, 0, 1)

    def default_population(self, dim: int) -> int:
        return 20 * dim
