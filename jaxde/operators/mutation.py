"""Mutants from differences of donors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Batch, Generation
from jaxde.operators.population import Population
from jaxde_kernels.indices import distinct_indices, uniform_index
from jaxde_kernels.lanes import select
from jaxde_kernels.rows import rarely


class Donors(NamedTuple):
    """The slots of the point to move toward, and of the two ends of a difference."""

    guide: Array
    plus: Array
    minus: Array


def ordered(now: Generation, donors: Donors, where: Array) -> Donors:
    """The donors as best, middle and worst, in the lanes marked by `where`."""

    def sort() -> Donors:
        ranked = [(slot, now.fitness(slot)) for slot in donors]
        for i in (0, 1, 0):
            left, right = ranked[i], ranked[i + 1]
            swap = where & right[1].beats(left[1])
            ranked[i], ranked[i + 1] = select(swap, (right, left), (left, right))
        return Donors(*(slot for slot, _ in ranked))

    return rarely(where, sort, donors)


def peers(now: Generation, population: Population, batch: Batch, share: float) -> Donors:
    """One of the best `share`, and two other members than the parent, all drawn evenly."""
    u = now.random.uniform(3, len(batch))
    pbest = uniform_index(u[0], best_few(share, now.size, nearest=True))
    return Donors(*map(population.at, (pbest, *distinct_indices(u[1:], now.size, avoid=[batch.index]))))


def toward(now: Generation, x: Array, donors: Donors, scale: Array, pull: Array | None = None) -> Array:
    """x + F(guide − x) + F(plus − minus): current-to-pbest, or with ordered donors the ordered mutation.

    `pull` replaces the first F.
    """
    guide, plus, minus = map(now.pool.x, donors)
    scale = scale.astype(x.dtype)[:, None]
    if pull is None:
        return x + scale * ((guide - x) + (plus - minus))
    return x + pull.astype(x.dtype)[:, None] * (guide - x) + scale * (plus - minus)


def best_few(share: Array | float, size: Array, nearest: bool = False) -> Array:
    """How many members the best `share` of `size` is, rounded down or to the `nearest`, but at least two."""
    return jnp.maximum((share * size.astype(jnp.float32) + 0.5 * nearest).astype(jnp.int32), 2)
