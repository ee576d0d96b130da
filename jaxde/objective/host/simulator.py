"""A host function, with all that is remembered of its calls."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.layout import Layout
from jaxde.core.on_host import OnHost
from jaxde.core.value import Form
from jaxde.objective import tolerance
from jaxde.objective.host.best_aux import FAILED, aux_at, stacked
from jaxde.objective.host.lattice import Lattice
from jaxde.objective.host.workers import Workers, count_of
from jaxde.objective.values import Reader, is_bare_failure, read_rows, read_value, value_and_aux


class Evaluated(NamedTuple):
    """Points of several runs, with an entry in each field."""

    run: np.ndarray
    lane: np.ndarray
    points: np.ndarray
    rows: np.ndarray
    aux: np.ndarray

    def at(self, chosen: Any) -> "Evaluated":
        return Evaluated(*(field[chosen] for field in self))


class Simulator:
    workers: Workers

    def __init__(
        self, fun: OnHost, layout: Layout, chunk_size: int | None, has_aux: bool, read: Reader = read_value
    ) -> None:
        self._fun, self.layout, self._chunk_size, self.has_aux, self._read = fun, layout, chunk_size, has_aux, read
        self.form: Form | None = None
        """The form of the function's values, which is unknown until a call has succeeded."""
        self.lattices: list[Lattice] = []
        """The visited points of each run, if no point may be evaluated twice."""
        self.backlog: Evaluated | None = None
        """Points that have their values, but that the search has not been told of."""
        self.best: dict[int, tuple[np.ndarray, Any]] = {}
        """Each run's best point, and its `aux`."""
        self.tolerances: tolerance.Watch | None = None

    def _places(self, count: int) -> Sequence[Any]:
        """What each call gets of this many points: an index, or a slice."""
        if not self._fun.vectorized:
            return range(count)
        calls = max(min(count_of(self._fun.workers), count), -(-count // (self._chunk_size or count)))
        return [slice(i * count // calls, (i + 1) * count // calls) for i in range(calls)]

    def evaluate(self, points: np.ndarray, keys: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows of their values, and their `aux`. The function gets copies."""
        places = self._places(len(points))
        counts = [place.stop - place.start for place in places] if self._fun.vectorized else None
        batch = self.layout.unflatten(points.copy())  # type: ignore[arg-type]
        if isinstance(batch, np.ndarray):
            xs = [batch[place] for place in places]
        else:
            xs = [jax.tree.map(operator.itemgetter(place), batch) for place in places]
        calls = zip(xs) if keys is None else zip(xs, (keys[place] for place in places), strict=True)
        returns, aux = self.workers.map(list(calls)), np.empty(len(points), object)
        if self.has_aux:
            pairs = [(each, None) if is_bare_failure(each) else value_and_aux(each) for each in returns]
            returns = [value for value, _ in pairs]
            for place, (_, extra) in zip(places, pairs, strict=True):
                _spread_out(extra, aux, place)
        rows, self.form = read_rows(returns, counts, self.form, np, self._read)
        if self.has_aux:
            aux[~np.isfinite(rows[:, 0]) | np.isnan(rows).any(axis=1)] = FAILED
        if self.form and self.form.equalities and self.tolerances and self.tolerances.is_needed:
            self.tolerances.observe(points, self.form.read(rows))
        return rows, aux

    def take_on(self, points: np.ndarray, live: np.ndarray, keys: np.ndarray | None) -> None:
        """Evaluate the live lanes of each run's batch, into the backlog."""
        if self.lattices:
            live = np.array(
                [each.claim(own[:count]) for each, own, count in zip(self.lattices, points, live, strict=True)]
            )
        at = np.nonzero(np.arange(points.shape[1]) < live[:, None])
        if len(at[0]):
            self.backlog = Evaluated(
                at[0], at[1], points[at], *self.evaluate(points[at], None if keys is None else keys[at])
            )

    def hand_over(self, live: np.ndarray) -> Evaluated | None:
        """Take as much of the backlog as fits into this many lanes of each run."""
        batch, self.backlog = self.backlog, None
        if batch is None or (fits := batch.lane < live[batch.run]).all():
            return batch
        rest = batch.at(~fits & (live[batch.run] > 0))
        self.backlog = rest._replace(lane=rest.lane - live[rest.run]) if len(rest.run) else None
        return batch.at(fits)

    def exhausted(self) -> np.ndarray | None:
        """Which runs have been told of every point there is, if no point may be evaluated twice."""
        if not self.lattices:
            return None
        return np.array([len(each.visited) == each.size and self.backlog is None for each in self.lattices])

    def remember(self, batch: Evaluated, best_points: np.ndarray) -> None:
        """Keep the `aux` at each run's best point, now that the search has been told of `batch`."""
        for run in np.unique(batch.run).tolist():
            x, (known_x, known_aux) = best_points[run], self.best.get(run, (np.zeros(0), FAILED))
            if known_aux is FAILED or not np.array_equal(known_x, x):
                own = batch.at(batch.run == run)
                self.best[run] = x.copy(), aux_at(x, own.points, own.aux)

    def recall(self, runs: np.ndarray, best_points: np.ndarray, has_keys: bool) -> np.ndarray:
        """Evaluate some runs' best points again, and keep their `aux`. Returns the rows of their values."""
        rows, aux = self.evaluate(best_points, np.zeros((len(runs), 2), np.uint32) if has_keys else None)
        self.best |= dict(zip(runs.tolist(), zip(best_points, aux, strict=True), strict=True))
        return rows

    def best_aux(self, runs: int | None) -> Any:
        """The `aux` of a result: of the only run if `runs` is None, and otherwise stacked."""
        each = [self.best[run][1] if run in self.best else FAILED for run in range(runs or 1)]
        if runs is None:
            return None if each[0] is FAILED else each[0]
        return stacked(each)


def _spread_out(extra: Any, aux: np.ndarray, place: int | slice) -> None:
    if isinstance(place, int):
        aux[place] = extra
        return
    count = place.stop - place.start
    if not all(np.shape(leaf)[:1] == (count,) for leaf in jax.tree.leaves(extra)):
        raise ValueError(f"has_aux=True with vectorized=True: each array in aux must have a first axis of {count}")
    for i in range(count):
        aux[place.start + i] = jax.tree.map(lambda leaf, i=i: leaf[i], extra)
