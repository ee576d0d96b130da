"""The most recently accepted points, which L-SRTDE and RDEx breed from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde.core.pool import vacant
from jaxde_kernels.masked import count_before, put, take


class Front(NamedTuple):
    """A ring of slots, written over at a moving cursor."""

    slots: Array
    cursor: Array
    order: Array
    """Positions from best to worst when the generation opened, whoever holds them by now."""

    @staticmethod
    def empty(size: int) -> "Front":
        return Front(vacant(size), jnp.int32(0), jnp.arange(size, dtype=jnp.int32))

    def pushed(self, now: Generation, slots: Array, where: Array) -> "Front":
        """Write the marked slots over the oldest entries."""
        ahead = self.cursor + count_before(where)
        place = jnp.where(ahead < now.size, ahead, ahead - now.size)
        cursor = (ahead[-1] + where[-1].astype(jnp.int32)) % now.size
        return Front(put(self.slots, place, slots, where), cursor, self.order)

    def shrunk(self, now: Generation) -> "Front":
        """Drop the worst and rank the rest. They keep their order, but the first population is sorted."""
        order = now.pool.fitness(self.slots).order(now.alive)
        ranks = jnp.arange(len(order), dtype=jnp.int32)
        survives = ranks < now.next_size
        stays = put(jnp.zeros(len(order), bool), order, survives, survives)
        place = jnp.where(now.first, ranks, take(count_before(stays), order))
        slots = put(vacant(len(order)), place, take(self.slots, order), survives)
        return Front(slots, self.cursor % now.next_size, place)
