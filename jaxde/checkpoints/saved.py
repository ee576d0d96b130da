"""Runs on the host, by their numbers, so that they can be dealt into cohorts of any size."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.pytree import PyTree
from jaxde.engine.engine import State
from jaxde.engine.record import Record

Arrays = dict[str, Any]
"""The leaves of a pytree, by their paths."""


class Rows(NamedTuple):
    """A pytree of arrays with a row for each of some runs, in ascending order."""

    numbers: np.ndarray
    tree: Any

    @staticmethod
    def none(like: Any) -> "Rows":
        return Rows(np.zeros(0, np.int64), jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), like))

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        rows: Rows = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return rows.at(np.argsort(rows.numbers))

    def at(self, chosen: Any) -> "Rows":
        return jax.tree.map(lambda leaf: leaf[chosen], self)

    def between(self, first: int, end: int) -> "Rows":
        return self.at(slice(*np.searchsorted(self.numbers, [first, end])))

    def write_into(self, stacked: Any, first: int = 0) -> None:
        """Copy these rows into arrays that have one for every run from `first` on. Empty leaves are skipped."""
        for target, rows in zip(jax.tree.leaves(stacked), jax.tree.leaves(self.tree), strict=True):
            if rows.size:
                target[self.numbers - first] = rows


class Saved(NamedTuple):
    """A run that is in neither part has not begun."""

    records: Rows
    """The records of runs that are done, or whose stage must begin anew."""
    states: Rows
    """The whole states of runs that are under way."""

    @staticmethod
    def none(like: State) -> "Saved":
        return Saved(Rows.none(like.record), Rows.none(like))

    @staticmethod
    def of(first: int, total: int, record: Record, states: State | None, like: "Saved") -> "Saved":
        """A cohort whose numbers begin at `first`. Those from `total` on only fill up the devices."""
        numbers = first + np.arange(len(record.nfev))
        if states is None:
            return Saved(Rows(numbers, record).at(numbers < total), like.states.at(slice(0)))
        return Saved(
            Rows(numbers, record).at((numbers < total) & ~record.running), Rows(numbers, states).at(record.running)
        )

    @staticmethod
    def joined(parts: Sequence["Saved"]) -> "Saved":
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    @property
    def all_records(self) -> Rows:
        return Rows.joined([self.records, Rows(self.states.numbers, self.states.tree.record)])

    def between(self, first: int, end: int) -> "Saved":
        return Saved(self.records.between(first, end), self.states.between(first, end))


def named_arrays(prefix: str, tree: PyTree) -> dict[str, Any]:
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays of one subtree, by their paths from there."""
    start = len(prefix)
    return {name[start:]: each for name, each in arrays.items() if name.startswith(prefix) and name[start:][:1] in ".["}


def _fits(array: Any, like: Any) -> bool:
    """A search that was in float32 may go on in float64."""
    is_widened = (array.dtype, like.dtype) == (np.float32, np.float64)
    return bool(array.shape[1:] == like.shape[1:] and (array.dtype == like.dtype or is_widened))


def fits(like: PyTree, arrays: Arrays) -> bool:
    """Whether these include the arrays of such a tree, with any number of rows."""
    return all(name in arrays and _fits(arrays[name], leaf) for name, leaf in named_arrays("", like).items())


def filled(prefix: str, like: PyTree, arrays: dict[str, Any]) -> Any:
    """The inverse of `named_arrays`, in the structure of `like` but with any number of rows."""
    wanted = named_arrays(prefix, like)
    for name, leaf in wanted.items():
        if not _fits(arrays[name], leaf):
            raise ValueError(f"{name} has the wrong shape or type")
    leaves = [arrays[name].astype(leaf.dtype, copy=False) for name, leaf in wanted.items()]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
