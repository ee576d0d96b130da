"""Points whose values were known before the search began."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pytree import pytree, static
from jaxde.core.space import Space
from jaxde_kernels.bits import Stream, fold, row_hashes
from jaxde_kernels.lanes import any_lane, varying_like
from jaxde_kernels.masked import take

_MOST_MOVES, _MOVES_PER_DOUBLING, _MOST_DOUBLINGS = 500, 4, 60


class _Walk(NamedTuple):
    points: Array
    is_known: Array
    moves: Array


def _hashes(x: Array, layout: Layout, xp: Any) -> Array:
    """Hash the points as the objective gets them, which may be in narrower floats."""
    if set(layout.dtypes) != {layout.dtype}:
        x = layout.flatten(jax.tree.leaves(layout.unflatten(x)), x.shape[:1], xp)
    return row_hashes(xp.where(x == 0, 0, x))  # −0 is 0


@pytree
class Known:
    """The arrays' length is a power of two, so that searches with about as many known points share a program."""

    best_x: Array
    """The best point, in the user's units."""
    coordinates: Array
    fitness: Fitness
    """The points' fitness. It and their coordinates are sorted, best first."""
    count: Array
    """How many did not fail."""
    hashes: Array
    """A hash of each point, in ascending order."""
    layout: Layout = static()

    @staticmethod
    def of(x: Array, fitness: Fitness, space: Space, layout: Layout, xp: Any) -> "Known":
        """Rank and hash at least one point of the space. With NumPy as `xp`, it compiles nothing."""
        rows = np.minimum(np.arange(1 << (len(x) - 1).bit_length()), len(x) - 1)
        order = xp.lexsort(jax.tree.leaves(fitness))[rows]
        is_log, ranked = np.array([space.log or (False,) * layout.dim]), x[order]
        coordinates = xp.where(is_log, xp.log(xp.where(is_log, ranked, 1)), ranked)
        count, hashes = xp.sum(~fitness.failed, dtype=np.int32), xp.sort(_hashes(x, layout, xp)[rows])
        return Known(ranked[0], coordinates, fitness.map(lambda column: column[order]), count, hashes, layout)

    @property
    def best(self) -> Fitness:
        return self.fitness.map(lambda column: column[0])

    def mixed_into(self, seed: Array) -> Array:
        """Another seed, as the search that found these points may well have had this one."""
        return fold(seed, jnp.sum(self.hashes, dtype=jnp.uint32))

    def sample(self, rows: int, count: Array) -> tuple[Array, Fitness]:
        """`count` different points in this many rows: the best few, and ever fewer of the ranks down to the median.

        The best of an earlier search are all alike, and would leave a population no differences to work with.
        """
        first = jnp.arange(rows, dtype=jnp.int32)
        shares = first.astype(jnp.float32) / jnp.maximum(count, 1).astype(jnp.float32)
        skipped = (shares**3 * ((self.count - count) // 2).astype(jnp.float32)).astype(jnp.int32)
        ranks = jnp.where(first < count, first + skipped, 0)
        return take(self.coordinates, ranks), self.fitness.at(ranks)

    def spread_of_best(self, count: int, box: Box) -> Array:
        """The deviation of the best `count` from the very best, in half sides, or 0 if there are no others."""
        z = box.centred(self.coordinates[:count])
        return jnp.where(self.count > count, jnp.sqrt(jnp.mean((z - z[:1]) ** 2)), 0)

    def _includes(self, x: Array) -> Array:
        hashes, place = _hashes(x, self.layout, jnp), jnp.zeros(len(x), jnp.int32)
        for bit in reversed(range(len(self.hashes).bit_length() - 1)):
            place = jnp.where(take(self.hashes, place + (1 << bit)) <= hashes, place + (1 << bit), place)
        return take(self.hashes, place) == hashes

    def avoided(
        self, points: Array, is_live: Array, space: Space, seen: Callable[[Array], Array], seed: Array
    ) -> Array:
        """Move each live point that is known to one beside it that is not, by a random walk with growing steps."""
        box, unit = space.searched, self._least_steps(points, space)

        def moved(walk: _Walk) -> _Walk:
            u = Stream(fold(seed, walk.moves)).uniform(3, *points.shape)
            scores = jnp.where(unit > 0, u[0], 0)
            is_chosen = walk.is_known[:, None] & (scores == jnp.max(scores, axis=1, keepdims=True))
            stride = jnp.exp2(jnp.minimum(walk.moves // _MOVES_PER_DOUBLING, _MOST_DOUBLINGS).astype(points.dtype))
            step = jnp.minimum(unit * stride, box.half_width) * (0.5 + u[1]) * jnp.where(u[2] < 0.5, 1, -1)
            there = jnp.where(is_chosen, _inside(walk.points, step, box), walk.points)
            return _Walk(there, walk.is_known & self._includes(seen(there)), walk.moves + 1)

        def goes_on(walk: _Walk) -> Array:
            return any_lane(jnp.any(walk.is_known) & (walk.moves < _MOST_MOVES))

        is_known = is_live & self._includes(seen(points))
        start = varying_like(lambda: is_known[0], _Walk(points, is_known, jnp.int32(0)))
        return lax.while_loop(goes_on, moved, start).points

    def _least_steps(self, points: Array, space: Space) -> Array:
        """A rounding error for each real variable. Integers get a whole step only if there is no real one to move."""
        half_width, is_integer = space.searched.half_width, space.is_integer[None]
        eps = max(float(jnp.finfo(kind).eps) for kind in self.layout.dtypes)
        least = jnp.where(np.array([space.log or False]), 1, eps * half_width)
        real = jnp.where(is_integer | (half_width == 0), 0, eps * jnp.maximum(jnp.abs(points), least))
        whole = jnp.where(is_integer, space.whole_steps(space.seen(points, points[:0])), 0)
        return jnp.where(jnp.any(real > 0, axis=1, keepdims=True), real, whole)


def _inside(x: Array, step: Array, box: Box) -> Array:
    return box.clip(jnp.where(box.holds(x + step), x + step, x - step))
