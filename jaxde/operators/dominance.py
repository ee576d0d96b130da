"""Comparing points by several objectives: which beats which, and which a set would miss least."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.checks import LARGEST_COUNT
from jaxde.core.fitness import Fitness
from jaxde_kernels.lanes import Tree, varying_like
from jaxde_kernels.masked import put_first, take
from jaxde_kernels.sorting import masked_argsort

_PIECE = 128  # the most new points to compare with a set at once, as the tables grow with the square of their number
_TIE_BREAK, _WIDEST = 1e-6, 1e30
_SHRINKING = 1 / 16  # so that neither a difference overflows nor its reciprocal underflows


class Solutions(NamedTuple):
    """Points with their objectives. A row whose violation is inf has failed, or is vacant."""

    x: Array
    f: Array
    violation: Array

    @staticmethod
    def vacant(rows: int, x: Array, objectives: int, like: Array, xp: Any = jnp) -> "Solutions":
        return Solutions(
            xp.zeros((rows, len(x)), x.dtype),
            xp.zeros((rows, objectives), like.dtype),
            xp.full(rows, xp.inf, like.dtype),
        )

    @staticmethod
    def of(x: Array, objectives: Array | None, fitness: Fitness, live: Array) -> "Solutions":
        """A batch. A host function has no `objectives` until a call has succeeded."""
        is_sound = (jnp.arange(len(x), dtype=jnp.int32) < live) & ~fitness.failed
        f = fitness.f[:, None] if objectives is None else objectives.astype(fitness.f.dtype)
        violation = jnp.zeros_like(fitness.f) if fitness.violation is None else fitness.violation
        return Solutions(x, jnp.where(is_sound[:, None], f, 0), jnp.where(is_sound, violation, jnp.inf))

    @property
    def is_filled(self) -> Array:
        return self.violation < jnp.inf

    def at(self, rows: Array) -> "Solutions":
        return Solutions(*(take(field, rows) for field in self))

    def only(self, is_kept: Array) -> "Solutions":
        """Vacate the rows that are not marked."""
        return self._replace(violation=jnp.where(is_kept, self.violation, jnp.inf))

    def beside(self, others: "Solutions") -> "Solutions":
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), self, others)

    def covers(self, others: "Solutions") -> Array:
        """A table of whether the row's point violates less than the column's, or as much and is nowhere worse."""
        ours, theirs = self.violation[:, None], others.violation[None]
        no_worse = functools.reduce(
            jnp.logical_and, (a[:, None] <= b[None] for a, b in zip(self.f.T, others.f.T, strict=True))
        )
        return (ours < theirs) | (ours == theirs) & no_worse

    def times_beaten(self) -> Array:
        """Count the points that dominate each. Of equal ones, the earlier beats the later."""
        covers, numbers = self.covers(self), jnp.arange(len(self.x), dtype=jnp.int32)
        return jnp.sum(covers & (~covers.T | (numbers[:, None] < numbers[None])), axis=0, dtype=jnp.int32)


def in_pieces(add: Callable[[Tree, Solutions], Tree], total: Tree, batch: Solutions) -> Tree:
    """`total = add(total, piece)` for each piece of a batch."""
    if (pieces := -(-len(batch.x) // _PIECE)) == 1:
        return add(total, batch)
    padded = batch.beside(Solutions.vacant(-len(batch.x) % pieces, batch.x[0], batch.f.shape[1], batch.f))
    stacked = jax.tree.map(lambda rows: rows.reshape(pieces, -1, *rows.shape[1:]), padded)
    total = varying_like(lambda: batch.is_filled[0], total)
    return lax.scan(lambda total, piece: (add(total, piece), None), total, stacked)[0]


def scaled(f: Array, among: Array) -> Array:
    """The objectives, from 0 to 1 over the marked points, so that their units drop out."""
    least = jnp.min(jnp.where(among[:, None], f, jnp.inf), axis=0, keepdims=True)
    rises = jnp.where(jnp.any(among), _SHRINKING * f - _SHRINKING * least, 0)
    sides = jnp.max(jnp.where(among[:, None], rises, 0), axis=0, keepdims=True)
    return jnp.clip(rises / jnp.where(sides > 0, sides, 1), -1e6, 1e6)


def are_ends(z: Array, among: Array) -> Array:
    """Mark the best point in each of the scaled objectives."""
    scores = jnp.where(among[:, None], z + _TIE_BREAK * jnp.sum(z, axis=1, keepdims=True), jnp.inf)
    return among & jnp.any(
        jnp.arange(len(z), dtype=jnp.int32)[:, None] == lax.argmin(scores, 0, jnp.int32)[None], axis=1
    )


def gaps(z: Array) -> Array:
    """A table of the squared distance that the row's point must move to dominate the column's (Li et al. 2014)."""
    table = sum(jnp.square(jnp.maximum(column[:, None] - column[None], 0)) for column in z.astype(jnp.float32).T)
    return jnp.where(jnp.eye(len(z), dtype=bool), jnp.inf, table)


def thinned(z: Array, among: Array, keep: Array | int, rounds: int) -> tuple[Array, Array]:
    """Keep this many of the marked points. Returns their mask, and how nearly another dominates each.

    Those go that are most nearly dominated, a part of them in each round. Of two that crowd each other, one stays.
    """
    numbers, is_end, low_bits = jnp.arange(len(z), dtype=jnp.int32), are_ends(z, among), 2 ** len(z).bit_length() - 1
    # With the neighbour's number in the last bits of each gap, one quick minimum of integers finds both.
    table = lax.bitcast_convert_type(jnp.minimum(gaps(z), _WIDEST), jnp.int32) & ~low_bits | numbers[:, None]

    def thin(carry: tuple[Array, Array], rounds_left: Array) -> tuple[tuple[Array, Array], None]:
        is_kept = carry[0]
        least = jnp.min(jnp.where(is_kept[:, None], table, LARGEST_COUNT), axis=0)
        gap = jnp.where(is_end, _WIDEST, lax.bitcast_convert_type(least & ~low_bits, jnp.float32))
        neighbour = jnp.minimum(least & low_bits, len(z) - 1)
        waits = is_end | (take(gap, neighbour) < gap) | (take(gap, neighbour) == gap) & (neighbour < numbers)
        excess = jnp.maximum(jnp.sum(is_kept, dtype=jnp.int32) - keep, 0)
        order = masked_argsort(gap, is_kept, jnp.float32(0), tier=waits)
        going = lax.div(excess + rounds_left - 1, rounds_left)
        return (put_first(is_kept, order, jnp.zeros_like(is_kept), going), gap), None

    start = varying_like(lambda: among[0], (among, jnp.zeros(len(z), jnp.float32)))
    return lax.scan(thin, start, jnp.arange(rounds, 0, -1, dtype=jnp.int32))[0]
