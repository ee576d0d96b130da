"""Mutants from differences of donors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.algorithm import Batch, Generation
from jaxde.operators.population import Population
from jaxde_kernels.indices import distinct_indices, uniform_index
from jaxde_kernels.lanes import select
from jaxde_kernels.rows import rarely

_FRESH_LABELS = 0.2  # in each mutant, on average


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
        return with_copied_labels(now, x + scale * ((guide - x) + (plus - minus)), guide, plus)
    return with_copied_labels(
        now, x + pull.astype(x.dtype)[:, None] * (guide - x) + scale * (plus - minus), guide, plus
    )


def with_copied_labels(now: Generation, mutant: Array, first: Array, second: Array) -> Array:
    """A difference of labels means nothing, so each comes from one of two donors, or now and then is drawn afresh."""
    if now.labels is None:
        return mutant
    u, anywhere = now.random.uniform(*mutant.shape), now.box.at(now.random.uniform(*mutant.shape).astype(mutant.dtype))
    copied = jnp.where(u < _FRESH_LABELS / sum(now.labels), anywhere, jnp.where(u < 0.5, first, second))
    return jnp.where(np.array([now.labels]), copied, mutant)


def best_few(share: Array | float, size: Array, nearest: bool = False) -> Array:
    """How many members the best `share` of `size` is, rounded down or to the `nearest`, but at least two."""
    return jnp.maximum((share * size.astype(jnp.float32) + 0.5 * nearest).astype(jnp.int32), 2)
