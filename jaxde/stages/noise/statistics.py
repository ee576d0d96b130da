"""Means of noisy values, and their errors. Failed evaluations are left out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde_kernels.lanes import select
from jaxde_kernels.linear import length_of

_SIGNIFICANT = 2  # standard errors


class Estimate(NamedTuple):
    size: Array
    mean: Fitness
    """The samples' mean, which is 0 while there is none."""
    scatter: Array
    """The root of the sum of the value's squared deviations."""

    @staticmethod
    def of(samples: Fitness, mask: Array) -> "Estimate":
        mask &= ~samples.failed
        size, first = jnp.sum(mask, dtype=jnp.int32), samples.at(jax.lax.argmax(mask, 0, jnp.int32))

        def mean_of(column: Array, first: Array) -> Array:  # exact if they are all equal
            return jnp.where(size > 0, first + jnp.sum(jnp.where(mask, (column - first) / size, 0)), 0)

        mean = jax.tree.map(mean_of, samples, first)
        return Estimate(size, mean, length_of(jnp.where(mask, samples.f - mean.f, 0)))

    def joined(self, other: "Estimate") -> "Estimate":
        size = self.size + other.size
        share = other.size.astype(self.scatter.dtype) / jnp.maximum(size, 1)
        between = (other.mean.f - self.mean.f) * jnp.sqrt(self.size * share)
        mean = jax.tree.map(lambda own, new: own + share * (new - own), self.mean, other.mean)
        return Estimate(size, mean, length_of(jnp.stack([self.scatter, other.scatter, between])))

    @property
    def fitness(self) -> Fitness:
        return self.mean.map(lambda mean: jnp.where(self.size > 0, mean, jnp.inf))

    @property
    def deviation(self) -> Array:
        """The standard deviation of one sample."""
        return jnp.where(self.size > 1, self.scatter / jnp.sqrt(self.size.astype(self.scatter.dtype) - 1), jnp.inf)

    @property
    def stderr(self) -> Array:
        return self.deviation / jnp.sqrt(jnp.maximum(self.size, 1).astype(self.scatter.dtype))

    @property
    def at_worst(self) -> Fitness:
        """The mean fitness, raised to a value that the truth is unlikely to be above."""
        return Fitness(self.fitness.f + _SIGNIFICANT * self.stderr, self.fitness.violation)


def clearly_beats(own: Fitness, other: Fitness, mask: Array) -> Array:
    """Whether one entrant clearly beats another, from samples in pairs that met the same noise."""
    ours, theirs = Estimate.of(own, mask).fitness, Estimate.of(other, mask).fitness
    lead = Estimate.of(Fitness(own.f - other.f), mask & ~own.failed & ~other.failed)
    is_level = ~ours.failed & ~theirs.failed & (ours.violation is None or ours.violation == theirs.violation)
    return select(is_level, lead.at_worst.f < 0, ours.beats(theirs))
