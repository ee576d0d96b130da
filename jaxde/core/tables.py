"""Results as named columns, and as text."""

from collections import ChainMap
from collections.abc import Container, Iterable
from typing import Any

import jax
import numpy as np

from jaxde.core.pytree import PyTree, is_traced

Table = dict[str, Any]

_MOST_PRINTED_ROWS, _MOST_PRINTED_COLUMNS = 30, 12


def named(tree: PyTree, leading: int, root: str = "x", taken: Iterable[str] = ()) -> Table:
    """A column for each number of a pytree whose leaves have this many `leading` axes, under a name like `rates[1]`.

    A name that is `taken` gets the `root` in front.
    """
    table: Table = {}
    reserved = dict.fromkeys(taken)
    for path, leaf in jax.tree.leaves_with_path(tree):
        name, leaf = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = root + jax.tree_util.keystr(path)
        for index in np.ndindex(leaf.shape[leading:]):
            table[_unused(name + (str(list(index)) if index else ""), ChainMap(table, reserved), root)] = leaf[
                (..., *index)
            ]
    return table


def _unused(name: str, taken: Container[str], root: str) -> str:
    return _unused(f"{root}.{name}", taken, root) if name in taken else name


def by_entry(tree: PyTree, leading: int) -> np.ndarray:
    """The numbers of a pytree along one last axis, in the order of `named`."""
    return np.stack(list(named(tree, leading).values()), axis=-1)


def rows(columns: Table, x: PyTree = None, where: Any = True) -> Table:
    """A row for each place along the columns' last axis, with the points `x` beside them.

    Earlier axes, as of `runs` or a `vmap`, are counted in a first column, "run".
    """
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    runs = np.arange(np.prod(shape[:-1], dtype=int)).reshape(*shape[:-1], 1)
    table = ({"run": runs} if len(shape) > 1 else {}) | columns
    for name, column in named(x, len(shape)).items():
        table[_unused(name, table, "x")] = column
    return {name: np.broadcast_to(column, shape)[np.broadcast_to(where, shape)] for name, column in table.items()}


class Tabular:
    """A pytree that prints as its table."""

    def table(self) -> Table:
        """List it as named columns, which `pandas.DataFrame` takes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        if is_traced(self) or not all(
            isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in jax.tree.leaves(self)
        ):
            return f"{type(self).__name__}({vars(self)})"
        return self._heading() + as_text(self.table())

    def _heading(self) -> str:
        return ""


def as_text(table: Table) -> str:
    """Words are aligned on the left, and numbers on the right. The middle of a large table is left out."""
    columns = []
    for name, column in _without_middle(list(table.items()), _MOST_PRINTED_COLUMNS, ("...", np.array([]))):
        cells = _without_middle(column, _MOST_PRINTED_ROWS, "...")
        cells = [name, *(f"{cell:.6g}" if isinstance(cell, np.floating) else str(cell) for cell in cells)]
        align = str.ljust if column.dtype.kind == "U" else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    lines = ([column[row] if row < len(column) else "..." for column in columns] for row in range(len(columns[0])))
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _without_middle(items: Any, most: int, gap: Any) -> list[Any]:
    return list(items) if len(items) <= most else [*items[: most // 2], gap, *items[-most // 2 :]]


def axes_or_new(ax: Any) -> Any:
    from matplotlib import pyplot  # slow to import

    return pyplot.subplots(layout="constrained")[1] if ax is None else ax
