"""A population in which each trial competes with its own parent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Batch, Generation
from jaxde.core.checks import one_of
from jaxde.core.pool import vacant
from jaxde.operators.selection import Outcome, ranking
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import put, take


class Population(NamedTuple):
    """Members that each compete with their own trial.

    Attributes:
        slots: From best to worst, so a position is a rank, and a smaller size drops the worst.
        stale: The generations since each last improved, if the method counts them.
        traits: Numbers that each member has of its own, by name, such as the F and CR of jDE.

    Example:
        >>> outcome = parts.judge(now, now.offspring, members.slots, now.alive)
        >>> print(now.fitness(members.selected(now, outcome).slots).f)
        [0. 1. 3. 4.]
    """

    slots: Array
    stale: Array | None
    """The generations since each member last improved, if anything asks."""
    traits: dict[str, Array] | None = None
    trial_traits: dict[str, Array] | None = None
    """The traits of each member's trial in this generation."""

    @staticmethod
    def empty(size: int, counts_stale: bool = False, **traits: float) -> "Population":
        columns = {name: jnp.full(size, first, jnp.float32) for name, first in traits.items()} or None
        return Population(vacant(size), jnp.zeros(size, jnp.int32) if counts_stale else None, columns, columns)

    def tried(self, batch: Batch, **traits: Array) -> "Population":
        """Note the traits of a batch's trials. Each that is selected passes them on to its place."""
        noted = dict(self.trial_traits or {})
        for name, values in traits.items():
            column = noted[one_of("a trait", name, noted)]
            noted[name] = put(column, batch.index, values.astype(column.dtype), batch.live)
        return self._replace(trial_traits=noted or None)

    def at(self, ranks: Array) -> Array:
        """The slots at these ranks."""
        return take(self.slots, jnp.minimum(ranks, len(self.slots) - 1))

    def selected(self, now: Generation, outcome: Outcome) -> "Population":
        """Put the accepted trials in their parents' places, and rank the members anew."""
        stale = None if self.stale is None else jnp.where(outcome.success | now.first, 0, self.stale + 1)
        slots, traits = select(outcome.accepted, (now.offspring, self.trial_traits), (self.slots, self.traits))
        return Population(slots, stale, traits, traits).ranked(now)

    def renewed(self, ranks: Array, where: Array) -> "Population":
        """Count the members at the marked ranks as no longer stale."""
        return self if self.stale is None else self._replace(stale=put(self.stale, ranks, jnp.zeros_like(ranks), where))

    def ranked(self, now: Generation) -> "Population":
        order = ranking(now, self.slots, now.alive)
        return jax.tree.map(lambda column: take(column, order), self)
