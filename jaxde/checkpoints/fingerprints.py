"""Telling whether a checkpoint is of the function at hand, in another process and perhaps under another JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.checkpoints.saved import Rows
from jaxde.checkpoints.user_code import Edit, UserCode
from jaxde.core.layout import Layout
from jaxde.core.space import Space
from jaxde.core.value import Form, Value
from jaxde.engine.engine import Engine
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.traced import Objective
from jaxde.stages.spec import ProblemSpec

_PROBES = 4
_ROUNDING, _NEGLIGIBLE, _MARGIN = 256, 1e-12, 8
_AGREEMENT = 1e-6  # a solver on other threads or another machine need not give the same last digits


def _evaluate(
    objective: Objective,
    space: Space,
    points: Array,
    *,
    layout: Layout,
    spec: ProblemSpec,
    has_keys: bool,
    chunk_size: int | None,
) -> tuple[Value, Array]:
    words = jnp.arange(2 * _PROBES, dtype=np.uint32).reshape(-1, 2)
    keys = jax.random.wrap_key_data(words, impl="threefry2x32") if has_keys else None
    values = objective.on_batch(layout.unflatten(space.rounded(space.box.clip(points))), keys, chunk_size)
    return values, jnp.stack(jax.tree.leaves(spec.fitness(values)), axis=1)


class ObjectiveFingerprint:
    """What a file keeps of a JAX function: digests of its code, and its values at a few fixed points."""

    def __init__(
        self,
        objective: Objective,
        code: UserCode,
        engine: Engine,
        runner: Callable[..., Any],
        layout: Layout,
        chunk_size: int | None,
    ) -> None:
        """`runner` compiles work that calls the objective."""
        self._is_noisy = engine.has_keys
        self._box = jax.tree.map(np.asarray, engine.space.home or engine.space.box)
        shares = np.random.RandomState(0).uniform(size=(_PROBES, self._box.dim)).astype(self._box.lower.dtype)
        self._probes = self._box.at(shares)
        fixed = {"layout": layout, "spec": engine.spec, "has_keys": engine.has_keys, "chunk_size": chunk_size}
        self._evaluate = partial(runner(_evaluate, objective, engine.space, self._probes, **fixed), engine.space)
        self.probe = self._parts(self._probes)
        self._code = code
        code.note_lowering(objective.value)

    def code(self) -> dict[str, Any]:
        return self._code.as_stored()

    def _parts(self, points: Any) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in jax.tree.leaves(self._evaluate(points)[0].plain())])

    def _fitness(self, points: Any) -> np.ndarray:
        """Evaluate points in batches of the probes' size, which are compiled already."""
        batches = np.resize(points, (-(-len(points) // _PROBES), _PROBES, points.shape[1]))
        return np.concatenate([self._evaluate(batch)[1] for batch in batches])[: len(points)]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"probe": self.probe}

    def read(self, code: dict[str, Any], arrays: dict[str, np.ndarray], records: Rows) -> None:
        self._stored_code, self._stored_probe = code, arrays["probe"].reshape(self.probe.shape)

    def edit(self) -> Edit | None:
        return self._code.edit_since(self._stored_code)

    def has_the_same_values(self, rows: Rows) -> bool:
        if not self._agrees(self._stored_probe, self.probe, self._parts, self._probes):
            return False
        records = rows.tree
        found = np.isfinite(jax.tree.leaves(records.best)).all(axis=0)
        if self._code.lowers_as(self._stored_code) or self._is_noisy or not found.any():
            return True
        points, stored = records.x[found], np.stack(jax.tree.leaves(records.best), axis=1)[found]
        return self._agrees(stored, self._fitness(points), self._fitness, points)

    def _agrees(self, stored: np.ndarray, now: np.ndarray, measure: Any, points: Any) -> bool:
        """To within rounding. Other devices round otherwise, so allow what a hair's move of each point changes."""
        eps = float(max(np.finfo(stored.dtype).eps, np.finfo(points.dtype).eps))
        sizes = np.abs(self.probe[:_PROBES])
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

    def __init__(self, simulator: Simulator, code: UserCode, engine: Engine) -> None:
        self._simulator, self._code, self._spec, self._is_noisy = simulator, code, engine.spec, engine.has_keys

    def code(self) -> dict[str, Any]:
        return self._code.as_stored()

    def arrays(self) -> dict[str, np.ndarray]:
        lattices, dim = enumerate(self._simulator.lattices), self._spec.dim
        return {f"visited.{run}": np.reshape(list(lattice.visited), (-1, dim)) for run, lattice in lattices}

    def read(self, code: dict[str, Any], arrays: dict[str, np.ndarray], records: Rows) -> None:
        """The points of a batch that never finished do not count as visited."""
        self._stored_code = code
        if lattices := self._simulator.lattices:
            for run, count in zip(records.numbers, records.tree.nfev, strict=True):
                lattices[run].visited = dict.fromkeys(map(tuple, arrays[f"visited.{run}"][:count].tolist()))

    def edit(self) -> Edit | None:
        return self._code.edit_since(self._stored_code)

    def has_the_same_values(self, rows: Rows) -> bool:
        """By one call at a best point; or at each run's, as that also brings back its `aux`."""
        simulator, found = self._simulator, rows.at(np.isfinite(rows.tree.best.f))
        found = found if simulator.has_aux else found.at(slice(0 if self._is_noisy else 1))
        if not len(found.numbers):
            return True
        others = found.at(~self._agree(found, is_narrow=False))
        if not len(others.numbers):
            return True
        # In a search that was begun in float32, a best point may have got its value as a float32 array.
        x = others.tree.x
        was_narrow = x.dtype == np.float64 and (x.astype(np.float32) == x).all()
        return bool(was_narrow and self._agree(others, is_narrow=True).all())

    def _agree(self, found: Rows, is_narrow: bool) -> np.ndarray:
        """For each run, whether its best point still has its value."""
        simulator, count = self._simulator, len(found.numbers)
        form, simulator.form = simulator.form or Form(), None
        keys = np.zeros((count, 2), np.uint32) if self._is_noisy else None
        table, aux = simulator.evaluate(found.tree.x, keys, is_narrow)
        simulator.best |= dict(zip(found.numbers.tolist(), zip(found.tree.x, aux, strict=True), strict=True))
        is_alike, simulator.form = simulator.form == form, form
        if self._is_noisy or not is_alike:
            return np.full(count, self._is_noisy)
        now = self._spec.fitness(form.read(table.astype(self._spec.value_type)))
        return np.asarray(np.isclose(jax.tree.leaves(now), jax.tree.leaves(found.tree.best), _AGREEMENT, 0).all(axis=0))
