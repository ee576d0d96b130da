"""Every point that a run has evaluated.

A driver copies a run's state often, so the state has only a page of the latest points. The host collects the pages.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import memory, tables
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, pytree, static, with_each
from jaxde.engine.record import Absent, Extent, Record, Recorder, Step
from jaxde_kernels.masked import put_first

BATCHES_OF_A_PAGE = 128
_ALIGNMENT = 64  # on a CPU, JAX takes over an array that is aligned to this many bytes, and copies any other


@pytree
class Points(tables.Tabular):
    """The evaluations of a run, in order along the first axis. Rows that it did not fill have a `fun` of inf."""

    x: PyTree
    fun: Array
    violation: Array
    _is_filled: Array
    _constraints: int = static(default=0)
    """How many the function had."""

    def table(self) -> tables.Table:
        """List a row for each evaluation of each run, as named columns that `pandas.DataFrame` takes."""
        return tables.rows({"fun": self.fun, "violation": self.violation}, self.x, self._is_filled)


class Logbook(NamedTuple):
    """A ring of the latest points, in the user's units. `size` counts all that were ever written.

    Its methods are for logbooks that are stacked for the runs.
    """

    x: Any
    fitness: Fitness
    size: Any

    def first_rows(self, count: int) -> "Logbook":
        return Logbook(self.x[..., :count, :], self.fitness.map(lambda column: column[..., :count]), self.size)

    def with_room(self, rows: int) -> "Logbook":
        """A copy on the host with this many rows. Those that are new take memory only once they are written."""
        memory.require(len(self.x) * rows * self.x.shape[2] * self.x.dtype.itemsize, "its points", "lower max_evals")

        def copy(old: Any) -> np.ndarray:
            shape, kept = (len(old), rows, *old.shape[2:]), min(rows, old.shape[1])
            raw = np.zeros(math.prod(shape) * old.dtype.itemsize + _ALIGNMENT, np.uint8)
            new = raw[-raw.ctypes.data % _ALIGNMENT :][: len(raw) - _ALIGNMENT].view(old.dtype).reshape(shape)
            new[:, :kept] = old[:, :kept] if kept else 0
            return new

        return Logbook(copy(self.x), self.fitness.map(copy), self.size)

    def with_pages(self, pages: "Logbook", first: int) -> "Logbook":
        """Copy in what is new on the pages of the runs from `first` on, in place if there is room."""
        sizes, all_sizes = np.asarray(pages.size)[: len(self.size) - first], self.size.copy()
        whole = self if sizes.max() <= self.x.shape[1] else self.with_room(2 * int(sizes.max()))
        for rows, page in zip(jax.tree.leaves(whole[:2]), map(np.asarray, jax.tree.leaves(pages[:2])), strict=True):
            for run, (known, size) in enumerate(zip(self.size[first:], sizes, strict=False)):
                rows[first + run, known:size] = page[run, np.arange(known, size) % page.shape[1]]
        all_sizes[first : first + len(sizes)] = sizes
        return whole._replace(size=all_sizes)


def without_points(stacked: PyTree) -> Any:
    """Records or states whose logbooks keep only their sizes."""

    def emptied(logbook: Logbook) -> Logbook:
        x, fitness = jax.tree.map(lambda it: np.zeros((len(it), 0, *it.shape[2:]), it.dtype), logbook[:2])
        return Logbook(x, fitness, logbook.size)

    return with_each(Logbook, emptied, stacked)


@pytree
class PointsRecorder(Recorder):
    name = "points"

    budget: Any
    rows: int = static()
    """The length of a page: a power of two, so that nearby budgets share a program."""
    constraints: int = static()

    @classmethod
    def of(cls, keep_points: Any, extent: Extent) -> Recorder:
        if keep_points not in (False, True):
            raise TypeError(f"keep_points={keep_points!r} is not a boolean: pass True to keep every point")
        if not keep_points:
            return Absent(cls.name)
        numbers = extent.job.budget * (extent.job.dim + 2) / 2  # as they are copied half as often as other results
        extent.require(numbers, "points", "leave out keep_points, or lower max_evals")
        page = min(extent.budget, BATCHES_OF_A_PAGE * extent.lanes) if extent.is_sliced else extent.budget
        return cls(np.int32(extent.budget), 1 << (page - 1).bit_length(), extent.job.constraints)

    def start(self, x: Array, worst: Fitness, xp: Any) -> Logbook:
        fitness = worst.map(lambda leaf: xp.full(self.rows, leaf))
        return Logbook(xp.zeros((self.rows, len(x)), x.dtype), fitness, xp.zeros((), np.int32))

    def tell(self, own: Logbook, step: Step) -> Logbook:
        rows = (own.size + jnp.arange(len(step.x), dtype=jnp.int32)) % self.rows
        x, fitness = jax.tree.map(
            lambda old, new: put_first(old, rows, new, step.live), own[:2], (step.x, step.fitness)
        )
        return Logbook(x, fitness, own.size + step.live)

    def report(self, own: Logbook, record: Record, layout: Layout, xp: Any) -> Points:
        """List the points, in as many rows as the longest run has, or under `jit` as the budget allows."""
        own = own if xp is np else own.first_rows(self.budget)
        rows = np.arange(own.x.shape[-2], dtype=np.int32)
        is_filled = rows.reshape((1,) * own.size.ndim + (-1,)) < own.size[..., None]
        is_full = xp is np and is_filled.all()  # and then need not be copied
        x = layout.unflatten(own.x) if is_full else record.or_best(is_filled, own.x, layout, xp)
        fitness = own.fitness.map(lambda column: xp.where(is_filled, column, np.inf))
        return Points(x, *fitness.shown(xp), is_filled, self.constraints)
