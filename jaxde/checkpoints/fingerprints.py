"""Telling by its values whether a checkpoint is of the function at hand, in another process and under another JAX."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.checkpoints.saved import Arrays, Rows
from jaxde.core.value import Form, Value
from jaxde.engine.engine import Engine
from jaxde.objective.host.simulator import Simulator

_PROBES = 4
_ROUNDING, _NEGLIGIBLE, _MARGIN = 256, 1e-12, 8
_AGREEMENT = 1e-6  # a solver on other threads or another machine need not give the same last digits


class ObjectiveFingerprint:
    """What a file keeps of a JAX function: its values at a few fixed points."""

    def __init__(self, evaluate: Callable[[Any], Value], engine: Engine) -> None:
        """`evaluate` gives the values at the nearest allowed points to some rows."""
        self._evaluate, self._spec, self._is_noisy = evaluate, engine.spec, engine.has_keys
        self._box = jax.tree.map(np.asarray, engine.space.home or engine.space.box)
        shares = np.random.RandomState(0).uniform(size=(_PROBES, self._box.dim)).astype(self._box.lower.dtype)
        self._probes = self._box.at(shares)
        self._probe = self._parts(self._probes)

    def _parts(self, points: Any) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in jax.tree.leaves(self._evaluate(points).plain())])

    def _fitness(self, points: Any) -> np.ndarray:
        """Evaluate points in batches of the probes' size, which are compiled already."""
        batches = np.resize(points, (-(-len(points) // _PROBES), _PROBES, points.shape[1]))
        each = [jax.tree.leaves(self._spec.fitness(self._evaluate(batch))) for batch in batches]
        return np.concatenate(each, axis=1).T[: len(points)]

    def arrays(self) -> Arrays:
        return {"probe": self._probe}

    def read(self, arrays: Arrays, records: Rows) -> None:
        self._stored_probe = arrays["probe"].reshape(self._probe.shape)

    def has_the_same_values(self, rows: Rows, is_vouched_for: bool) -> bool:
        """At the probes, and at the runs' best points too, unless JAX has vouched for the function."""
        if not self._agrees(self._stored_probe, self._probe, self._parts, self._probes):
            return False
        stored = np.stack(jax.tree.leaves(rows.tree.best), axis=1)
        if is_vouched_for or self._is_noisy or not (found := np.isfinite(stored).all(axis=1)).any():
            return True
        return self._agrees(stored[found], self._fitness(rows.tree.x[found]), self._fitness, rows.tree.x[found])

    def _agrees(self, stored: np.ndarray, now: np.ndarray, measure: Any, points: Any) -> bool:
        """To within rounding. Other devices round otherwise, so allow what a hair's move of each point changes."""
        eps = float(max(np.finfo(stored.dtype).eps, np.finfo(points.dtype).eps))
        sizes = np.abs(self._probe[:_PROBES])
        slack = _NEGLIGIBLE * np.min(sizes, where=np.isfinite(sizes), initial=np.inf) if np.isfinite(sizes).any() else 0

        def within(slack: Any) -> bool:
            return bool(np.isclose(now, stored, _ROUNDING * eps, slack, equal_nan=True).all())

        if within(slack):
            return True
        random = np.random.RandomState(0)
        with np.errstate(all="ignore"):
            hairs = eps ** (2 / 3) * self._box.half_width * random.uniform(-1, 1, (_PROBES, *points.shape))
            changes = np.abs([measure((points + hair).astype(points.dtype)) - now for hair in hairs])
        return within(slack + _MARGIN * np.max(changes, axis=0, where=np.isfinite(changes), initial=0))


class HostFingerprint:
    """What a file keeps of a host function, whose calls are too dear to spend on probes."""

    def __init__(self, simulator: Simulator, engine: Engine) -> None:
        self._simulator, self._spec, self._is_noisy = simulator, engine.spec, engine.has_keys

    def arrays(self) -> Arrays:
        lattices, dim = enumerate(self._simulator.lattices), self._spec.dim
        return {f"visited.{run}": np.reshape(list(lattice.visited), (-1, dim)) for run, lattice in lattices}

    def read(self, arrays: Arrays, records: Rows) -> None:
        """The points of a batch that never finished do not count as visited."""
        if lattices := self._simulator.lattices:
            for run, count in zip(records.numbers, records.tree.nfev, strict=True):
                lattices[run].visited = dict.fromkeys(map(tuple, arrays[f"visited.{run}"][:count].tolist()))

    def has_the_same_values(self, rows: Rows, is_vouched_for: bool) -> bool:
        """Call the function at one best point, or with `has_aux` at each run's, and compare the values."""
        simulator, found = self._simulator, rows.at(np.isfinite(rows.tree.best.f))
        found = found if simulator.has_aux else found.at(slice(0 if self._is_noisy else 1))
        if not len(found.numbers) or not len((others := found.at(~self._agree(found))).numbers):
            return True
        # In a search that was begun in float32, a best point may have got its value as a float32 array.
        x, layout = others.tree.x, simulator.layout
        simulator.layout = dataclasses.replace(layout, dtypes=(np.dtype(np.float32),) * len(layout.dtypes))
        agrees = x.dtype == np.float64 and (x.astype(np.float32) == x).all() and self._agree(others).all()
        simulator.layout = layout
        return bool(agrees)

    def _agree(self, found: Rows) -> np.ndarray:
        """For each run, whether its best point still has its value."""
        simulator = self._simulator
        form, simulator.form = simulator.form or Form(), None
        rows = simulator.recall(found.numbers, found.tree.x, self._is_noisy)
        is_alike, simulator.form = simulator.form == form, form
        if self._is_noisy or not is_alike:
            return np.full(len(rows), self._is_noisy)
        now = self._spec.fitness(form.read(rows.astype(self._spec.value_type)))
        return np.asarray(np.isclose(jax.tree.leaves(now), jax.tree.leaves(found.tree.best), _AGREEMENT, 0).all(axis=0))
