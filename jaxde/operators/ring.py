"""The most recently accepted points, which L-SRTDE and RDEx breed from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.algorithm import Generation
from jaxde.core.pool import VACANT, vacant
from jaxde.operators.selection import ranking
from jaxde_kernels.lanes import either
from jaxde_kernels.masked import closed_up, count_before, count_of, put, take


class Ring(NamedTuple):
    """Slots that are written over at a moving cursor. The papers call them the front."""

    slots: Array
    cursor: Array
    order: Array
    """Positions from best to worst when the generation opened, whoever holds them by now."""

    @staticmethod
    def empty(size: int) -> "Ring":
        return Ring(vacant(size), jnp.int32(0), jnp.arange(size, dtype=jnp.int32))

    def pushed(self, now: Generation, slots: Array, where: Array) -> "Ring":
        """Write the marked slots over the oldest entries."""
        ahead = self.cursor + count_before(where)
        cursor = self.cursor + count_of(where)
        place, cursor = (jnp.where(at < now.size, at, at - now.size) for at in (ahead, cursor))
        return Ring(put(self.slots, place, slots, where), cursor, self.order)

    def pushed_at(self, now: Generation, ages: Array) -> Array:
        """The slots of these ages. The one that was pushed last has the age 1, and the one before it 2."""
        place = self.cursor - jnp.clip(ages, 1, now.size)
        return take(self.slots, jnp.where(place < 0, place + now.size, place))

    def shrunk(self, now: Generation) -> "Ring":
        """Rank the members and drop the worst. They keep their order, but the first population is sorted."""
        ranked = self._replace(order=ranking(now, self.slots, now.alive))
        return either(now.first | (now.next_size < now.size), lambda: ranked._closed_up(now), lambda: ranked)

    def _closed_up(self, now: Generation) -> "Ring":
        ranks = jnp.arange(len(self.order), dtype=jnp.int32)
        ranked = take(self.slots, self.order)
        slots, place = closed_up(ranked, jnp.where(now.first, ranks, self.order), now.next_size)
        slots = jnp.where(ranks < now.next_size, slots, VACANT)
        return Ring(slots, lax.rem(self.cursor, now.next_size), place)
