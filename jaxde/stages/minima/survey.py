"""Evenly spread samples of the box, which say where descents should start.

A sample with no better one near it probably lies in a basin of its own (Preuss 2010).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.stages.stage import StepContext
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.loops import computed_once
from jaxde_kernels.masked import put, take

_ISOLATED = 1.2  # times the typical distance to a better sample
_MOST_LATTICE_DIM = 8  # with more variables, the lattice leaves stripes in pairs of them


def _strides(dim: int) -> np.ndarray:
    """The powers of the generalised golden ratio, in units of 2⁻³² of a side. Their multiples fill a box evenly."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return (2**32 * ratio ** -np.arange(1, dim + 1)).astype(np.uint32)


def _squared_distances(some: Array, others: Array, context: StepContext) -> Array:
    gaps = context.box.centred(some)[:, None] - context.box.centred(others)[None]
    return jnp.sum(gaps.astype(jnp.float32) ** 2, axis=2)


def _geometric_mean(values: Array) -> Array:
    """The geometric mean of the values that are positive and finite, or 0 if none is."""
    counts = (values > 0) & (values < jnp.inf)
    mean = jnp.sum(jnp.log(jnp.where(counts, values, 1))) / jnp.maximum(jnp.sum(counts, dtype=values.dtype), 1)
    return jnp.where(jnp.any(counts), jnp.exp(mean), 0)


class Survey(NamedTuple):
    x: Array
    fitness: Fitness
    gaps: Array
    """Each sample's squared distance to the nearest better point. 0 once it has been a start, or if it failed."""
    size: Array
    typical_gap: Array
    typical_rise: Array
    """The typical height of a sample over the best of them. This and the typical gap are set by `concluded`."""

    @staticmethod
    def planned(room: int, context: StepContext) -> "Survey":
        spec, seed = context.spec, fold(context.seed, context.spent)
        if spec.dim <= _MOST_LATTICE_DIM:
            # Left to see how the offset is hashed, LLVM takes minutes over the loop that adds the strides to it.
            offset = computed_once(lambda seed: Stream(seed).bits(1, spec.dim), seed)
            words = offset + lax.iota(jnp.uint32, room)[:, None] * _strides(spec.dim)[None]
            shares = ((words >> 9).astype(spec.dtype) + 0.5) * 2.0**-23
        else:
            shares = Stream(seed).uniform(room, spec.dim, dtype=spec.dtype)
        typical = jnp.float32(0), jnp.zeros((), spec.value_type)
        return Survey(
            context.box.clip(context.box.at(shares)),
            spec.worst(room),
            jnp.zeros(room, jnp.float32),
            jnp.int32(0),
            *typical,
        )

    def next_points(self, context: StepContext) -> Array:
        return take(self.x, context.next_of_round(self.size, len(self.x)))

    def with_values(self, x: Array, fitness: Fitness, live: Array, context: StepContext) -> "Survey":
        """Take the values of the first `live` of the next points."""
        lanes = jnp.arange(len(x), dtype=jnp.int32)
        rows, is_live = self.size + lanes, lanes < live
        everyone = jax.tree.map(lambda old, new: put(old, rows, new, is_live), self.fitness, fitness)
        new, old = fitness.map(lambda column: column[:, None]), everyone.map(lambda column: column[None])
        squares = _squared_distances(x, self.x, context)
        own = jnp.where(fitness.failed, 0, jnp.min(jnp.where(old.beats(new), squares, jnp.inf), axis=1))
        gaps = jnp.minimum(self.gaps, jnp.min(jnp.where(is_live[:, None] & new.beats(old), squares, jnp.inf), axis=0))
        return self._replace(fitness=everyone, gaps=put(gaps, rows, own, is_live), size=self.size + live)

    def concluded(self) -> "Survey":
        values = jnp.where(self.fitness.failed, jnp.inf, self.fitness.f)
        rises = jnp.where(self.fitness.failed, 0, values - jnp.minimum(jnp.min(values), jnp.finfo(values.dtype).max))
        return self._replace(typical_gap=_geometric_mean(self.gaps), typical_rise=_geometric_mean(rises))

    def beside(self, x: Array, fitness: Fitness, context: StepContext) -> "Survey":
        """Count the samples near the end of a descent as no longer isolated."""
        squares = _squared_distances(x[None], self.x, context)[0]
        return self._replace(gaps=jnp.where(fitness.beats(self.fitness), jnp.minimum(self.gaps, squares), self.gaps))

    def start(self, by_value: Array, otherwise: Array) -> tuple["Survey", Array]:
        """Take the best of the isolated samples, or else the most isolated. With none left, it gives `otherwise`."""
        is_isolated = self.gaps > _ISOLATED**2 * self.typical_gap
        best, farthest = self.fitness.argbest(is_isolated), lax.argmax(self.gaps, 0, jnp.int32)
        row = jnp.where(by_value & jnp.any(is_isolated), best, farthest)
        x = jnp.where(take(self.gaps, row) > 0, take(self.x, row), otherwise)
        return self._replace(gaps=jnp.where(lax.iota(jnp.int32, len(self.gaps)) == row, 0, self.gaps)), x
