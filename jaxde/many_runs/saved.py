"""Runs on the host, by their numbers, so that they can be dealt into cohorts of any size."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.many_runs.cohort import Runs
from jaxde.one_run.record import Record


class Rows(NamedTuple):
    """A pytree of arrays with a row for each of some runs, in ascending order."""

    numbers: np.ndarray
    tree: Any

    @staticmethod
    def none(like: Any) -> "Rows":
        return Rows(np.zeros(0, np.int64), jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), like))

    def at(self, chosen: Any) -> "Rows":
        return jax.tree.map(lambda leaf: leaf[chosen], self)

    def between(self, first: int, end: int) -> "Rows":
        return self.at(slice(*np.searchsorted(self.numbers, [first, end])))

    def write_into(self, stacked: Any, first: int = 0) -> None:
        """`stacked` has a row for every run from `first` on."""
        for target, rows in zip(jax.tree.leaves(stacked), jax.tree.leaves(self.tree), strict=True):
            target[self.numbers - first] = rows


class Saved(NamedTuple):
    """A run that is in neither part has not begun."""

    done: Rows
    """Their records."""
    under_way: Rows
    """Their whole states."""

    @staticmethod
    def none(like: Runs) -> "Saved":
        return Saved(Rows.none(like.record), Rows.none(like))

    @staticmethod
    def of(first: int, total: int, record: Record, runs: Runs | None, like: Runs) -> "Saved":
        """A cohort whose numbers begin at `first`. Those from `total` on only fill up the devices."""
        numbers = first + np.arange(len(record.nfev))
        done = Rows(numbers, record).at((numbers < total) & ~record.running)
        return Saved(done, Rows.none(like) if runs is None else Rows(numbers, runs).at(record.running))

    @staticmethod
    def joined(parts: Sequence["Saved"]) -> "Saved":
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    @property
    def records(self) -> tuple[Rows, Rows]:
        return self.done, Rows(self.under_way.numbers, self.under_way.tree.record)

    def between(self, first: int, end: int) -> "Saved":
        return Saved(self.done.between(first, end), self.under_way.between(first, end))

    def over(self, fresh: Runs, first: int) -> Runs:
        """A cohort's runs as they were left, given how they begin."""
        runs: Runs = jax.tree.map(np.array, fresh)
        self.under_way.write_into(runs, first)
        idle = Rows(first + np.arange(len(runs.record.nfev)), runs).at(self.done.numbers - first)
        Rows(idle.numbers, idle.tree.ended_with(self.done.tree)).write_into(runs, first)
        return runs
