"""Building a matrix from random draws and gathered rows: at once on an accelerator, and row by row on a CPU.

A gather that is fused with arithmetic is not vectorised on a CPU, and a slice of one row is.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.typing import DTypeLike

from jaxde_kernels import loops
from jaxde_kernels.bits import Stream
from jaxde_kernels.lanes import Tree, either
from jaxde_kernels.masked import extent


def build_rows(build: Callable[..., Tree], random: Stream, live: Array, *columns: Any) -> Tree:
    """`build(random, *columns)`. Each array that it takes, draws or returns has a row for each entry of `live`.

    Rows after the last live one may hold anything.
    """
    if not loops.are_cheap():
        return build(random, *columns)

    def one_row(row: Array, rows: _Rows) -> Tree:
        rows.move_to(row)
        return build(rows, *jax.tree.map(lambda column: loops.piece(column, row), columns))

    # Random numbers are far cheaper in long vectors, so a rehearsal finds out which to draw before the loop.
    rehearsal = _Rows(random, len(live), drawn={})
    like = jax.eval_shape(lambda row: one_row(row, rehearsal), jnp.int32(0))
    drawn = {start: random.uniform_at(start, *what) for start, what in rehearsal.wanted.items()}
    rows = _Rows(random, len(live), drawn)
    random.position += rehearsal.length
    return loops.map_rows(lambda row: one_row(row, rows), extent(live), len(live), like)


def rarely(is_needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()`, for the rows that need it. If none does, a CPU skips it and gives `otherwise`."""
    if not loops.are_cheap():
        return compute()
    return either(loops.varying(jnp.any(is_needed)), compute, lambda: otherwise)


class _Rows(Stream):
    """A stream that gives one row its part of each draw that would be made for all rows."""

    def __init__(self, whole: Stream, rows: int, drawn: dict[int, Array]) -> None:
        self._whole, self._rows, self._drawn = whole, rows, drawn
        self._origin = whole.position
        self.wanted: dict[int, tuple[int, DTypeLike]] = {}
        """The length and type of each draw that every row needs, by its start."""

    def move_to(self, row: Array) -> None:
        self._row, self._trace, self.length = row.astype(jnp.uint32), get_opaque_trace_state(), 0

    def skip(self, count: int) -> None:
        self.length += self._rows * count

    def uniform(self, *shape: int, dtype: DTypeLike = jnp.float32) -> Array:
        start, count = self._origin + self.length, math.prod(shape)
        self.length += self._rows * count
        if start in self._drawn:
            return loops.piece(self._drawn[start], self._row * count, count).reshape(shape)
        if self._trace == get_opaque_trace_state():  # and so not in a branch
            self.wanted[start] = self._rows * count, dtype
        return self._whole.uniform_at(start + self._row * count, count, dtype).reshape(shape)
