"""Mutants from differences of donors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde_kernels.fusion import computed_apart
from jaxde_kernels.lanes import select


class Donors(NamedTuple):
    """The slots of the point to move toward, and of the two ends of a difference."""

    guide: Array
    plus: Array
    minus: Array


def ordered(now: Generation, donors: Donors, where: Array) -> Donors:
    """The donors as best, middle and worst, in the lanes marked by `where`."""
    ranked = [(slot, now.fitness(slot)) for slot in donors]
    for i in (0, 1, 0):
        left, right = ranked[i], ranked[i + 1]
        swap = where & right[1].beats(left[1])
        ranked[i], ranked[i + 1] = select(swap, (right, left), (left, right))
    return Donors(*(slot for slot, _ in ranked))


def toward(now: Generation, x: Array, donors: Donors, scale: Array) -> Array:
    """x + F(guide − x) + F(plus − minus): current-to-pbest, or with ordered donors the ordered mutation."""
    guide, plus, minus = map(now.pool.x, donors)
    return x + computed_apart(scale).astype(x.dtype)[:, None] * ((guide - x) + (plus - minus))


def best_few(share: Array | float, size: Array) -> Array:
    """How many members the best `share` of `size` is, rounded down but at least two."""
    return jnp.maximum((share * size.astype(jnp.float32)).astype(jnp.int32), 2)
