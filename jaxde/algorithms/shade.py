"""JADE and SHADE, which came before L-SHADE, and jSO and EB-LSHADE, which came after."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.success_history import LSHADE, Move, Notes, State
from jaxde.core.algorithm import Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.sizes import Sizes
from jaxde.operators import adaptation, mutation
from jaxde.operators.adaptation import Memory
from jaxde.operators.selection import Outcome, Ties
from jaxde.operators.tally import Tally
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take


@dataclasses.dataclass(frozen=True, kw_only=True)
class SHADE(LSHADE):
    """Tanabe and Fukunaga (2013): a long history of successful F and CR, and a fixed population."""

    shrinks: ClassVar[bool] = False
    cells: ClassVar[int] = 100
    archive_rate: ClassVar[float] = 1

    def default_population(self, dim: int) -> int:
        return 100

    def pbest_share(self, state: State, now: Generation, lanes: int) -> Array | float:
        least = 2 / now.size.astype(jnp.float32)
        return least + now.random.uniform(lanes) * (0.2 - least)

    def learn_rates(self, memory: Memory, tally: Tally) -> tuple[Array, Array]:
        return tally.lehmer_mean("scale", 0.5), tally.mean("rate", 0.5)


@dataclasses.dataclass(frozen=True, kw_only=True)
class JADE(SHADE):
    """Zhang and Sanderson (2009): current-to-pbest with an archive, and running means of F and CR."""

    cells: ClassVar[int] = 1
    ties: ClassVar[Ties] = "lose"

    def pbest_share(self, state: State, now: Generation, lanes: int) -> float:
        return 0.05

    def note(self, state: State, now: Generation, batch: Batch, outcome: Outcome, notes: Notes) -> State:
        unweighted = outcome._replace(gain=outcome.success.astype(outcome.gain.dtype))
        return super().note(state, now, batch, unweighted, notes)

    def learn_rates(self, memory: Memory, tally: Tally) -> tuple[Array, Array]:
        scale, rate = super().learn_rates(memory, tally)
        return 0.9 * memory.scale + 0.1 * scale, 0.9 * memory.rate + 0.1 * rate


@dataclasses.dataclass(frozen=True, kw_only=True)
class JSO(LSHADE):
    """Brest et al. (2017): L-SHADE with staged limits on F and CR, and a pull that grows."""

    cells: ClassVar[int] = 5
    first_rates: ClassVar[tuple[float, float]] = (0.3, 0.8)
    archive_rate: ClassVar[float] = 1
    archive_overwrites: ClassVar[bool] = True

    def default_population(self, dim: int) -> int:
        # The formula gives nothing for one variable.
        return round(25 * max(dim, 2) ** 0.5 * math.log(max(dim, 2)))

    def init_own(self, sizes: Sizes, box: Box, worst: Fitness) -> Any:
        return jnp.float32(0.25)

    def update_own(self, state: State, now: Generation) -> Any:
        return jnp.where(now.next_size < now.size, 0.25 * (1 - now.next_progress / 2), state.own)

    def pbest_share(self, state: State, now: Generation, lanes: int) -> Array | float:
        return jnp.asarray(state.own)

    def spares_itself(self, now: Generation) -> Array:
        return now.progress < 0.5

    def draw_cell(self, now: Generation, lanes: int) -> Array:
        # The last cell is written but never read: the fixed one stands in for it.
        cell = super().draw_cell(now, lanes)
        return jnp.where(cell == self.cells - 1, self.cells, cell)

    def draw_rates(self, state: State, now: Generation, cell: Array) -> Notes:
        notes = super().draw_rates(state, now, cell)
        notes["scale"], notes["rate"] = adaptation.staged(now, notes["scale"], notes["rate"])
        return notes

    def draw_move(self, state: State, now: Generation, batch: Batch, notes: Notes) -> tuple[Move, Notes]:
        pull = adaptation.staged_pull(now) * notes["scale"]
        return Move(self.draw_donors(state, now, batch), notes["scale"], pull), {}

    def learn_rates(self, memory: Memory, tally: Tally) -> tuple[Array, Array]:
        # A terminal CR enters the mean as −1, so the cell can recover.
        return (memory.scale + tally.lehmer_mean("scale", 0.5)) / 2, (memory.rate + tally.lehmer_mean("rate", -1.0)) / 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class EBLSHADE(LSHADE):
    """Mohamed et al. (2019): L-SHADE, where each memory cell also learns a share for the ordered mutation."""

    cells: ClassVar[int] = 5
    archive_rate: ClassVar[float] = 1.4
    ties: ClassVar[Ties] = "lose"
    tallied: ClassVar[tuple[str, ...]] = ("scale", "rate", "is_plain")

    def init_own(self, sizes: Sizes, box: Box, worst: Fitness) -> Array:
        return jnp.full(self.cells, 0.5, jnp.float32)

    def update_own(self, state: State, now: Generation) -> Array:
        share = jnp.clip(0.8 * state.own + 0.2 * state.tally.mean("is_plain", 0.5), 0.2, 0.8)
        return jnp.where(state.memory.is_written(state.tally), share, state.own)

    def draw_move(self, state: State, now: Generation, batch: Batch, notes: Notes) -> tuple[Move, Notes]:
        is_plain = now.random.uniform(len(batch)) < take(state.own, notes["cell"])
        donors = select(
            is_plain, self.draw_donors(state, now, batch), mutation.peers(now, state.population, batch, 0.1)
        )
        return Move(mutation.ordered(now, donors, ~is_plain), notes["scale"]), {"is_plain": is_plain}
