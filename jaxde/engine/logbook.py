"""Every point that a run has evaluated, for `keep_points`.

A driver copies a run's state often, so the state has only a page of the latest points. The host collects the pages.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde_kernels.masked import put_first

BATCHES_OF_A_PAGE = 128
_ALIGNMENT = 64  # on a CPU, JAX takes over an array that is aligned to so many bytes, and copies any other


def rows_for(count: int) -> int:
    """A power of two, so that nearby budgets share a program."""
    return 1 << (count - 1).bit_length()


class Logbook(NamedTuple):
    """A ring of the latest points, in the user's units. `size` counts all that were ever written."""

    x: Any
    fitness: Fitness
    size: Any

    @staticmethod
    def empty(rows: int, x: Array, worst: Fitness, xp: Any) -> "Logbook":
        fitness = worst.map(lambda leaf: xp.full(rows, leaf))
        return Logbook(xp.zeros((rows, len(x)), x.dtype), fitness, xp.zeros((), np.int32))

    def with_batch(self, x: Array, fitness: Fitness, live: Array) -> "Logbook":
        rows = (self.size + jnp.arange(len(x), dtype=jnp.int32)) % len(self.x)
        x, fitness = jax.tree.map(
            lambda old, new: put_first(old, rows, new, live), (self.x, self.fitness), (x, fitness)
        )
        return Logbook(x, fitness, self.size + live)

    # The rest is for the host, and for logbooks that are stacked along a first axis.

    def blank(self, rows: int) -> "Logbook":
        """Logbooks with the same sizes and room for so many rows, which take memory only once they are written."""

        def zeros(like: Any) -> np.ndarray:
            shape = (like.shape[0], rows, *like.shape[2:])
            raw = np.zeros(math.prod(shape) * like.dtype.itemsize + _ALIGNMENT, np.uint8)
            return raw[-raw.ctypes.data % _ALIGNMENT :][: len(raw) - _ALIGNMENT].view(like.dtype).reshape(shape)

        return Logbook(zeros(self.x), self.fitness.map(zeros), self.size)

    def first_rows(self, count: int) -> "Logbook":
        return Logbook(self.x[..., :count, :], self.fitness.map(lambda column: column[..., :count]), self.size)

    def collect(self, pages: "Logbook", first: int) -> None:
        """Copy in what is new on the pages of the runs from `first` on."""
        sizes = np.asarray(pages.size)[: len(self.size) - first]
        for whole, page in zip(jax.tree.leaves(self[:2]), map(np.asarray, jax.tree.leaves(pages[:2])), strict=True):
            for run, size in enumerate(sizes):
                known = self.size[first + run]
                whole[first + run, known:size] = page[run, np.arange(known, size) % page.shape[1]]
