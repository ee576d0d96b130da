"""Telling whether a checkpoint is of the function at hand, in another process and perhaps under another JAX."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.checks import warn
from jaxde.core.value import Value
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.saved import Rows
from jaxde.user_problem.tracing.listing import host_array

_PROBES = 4
_ROUNDING, _NEGLIGIBLE, _MARGIN = 256, 1e-12, 8


def digest(tree: Any) -> str:
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        total.update(host_array(leaf).tobytes())
    return total.hexdigest()[:16]


@jax.jit
def _evaluate(cohort: Cohort, points: Array) -> tuple[Value, Array]:
    words = jnp.arange(2 * _PROBES, dtype=np.uint32).reshape(-1, 2)
    keys = jax.random.wrap_key_data(words, impl="threefry2x32") if cohort.stochastic else None
    engine = cohort.engine
    xs = engine.layout.unflatten(engine.space.rounded(engine.space.box.clip(points)))
    values = cohort.objective.on_batch(xs, keys, cohort.chunk_size)
    return values, jnp.stack(jax.tree.leaves(engine.fitness(values)), axis=1)


class Recognition:
    """Only values survive a change of JAX, so they decide. Where the code is the same, its numbers must be too."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort, trace = cohort, cohort.objective.value
        self._box = jax.tree.map(np.asarray, cohort.engine.space.home or cohort.engine.space.box)
        shares = np.random.RandomState(0).uniform(size=(_PROBES, self._box.dim)).astype(self._box.lower.dtype)
        self._probes = self._box.at(shares)
        self.probe = self._parts(self._probes)
        """Every part of the value at a few fixed points."""
        outline, data = trace.code.outline, digest(trace)
        self.code: dict[str, str] | None = {
            "jax": jax.__version__,
            "structure": outline.structure,
            "data": outline.fixed_floats + data,
        }

    def _parts(self, points: Any) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in jax.tree.leaves(_evaluate(self._cohort, points)[0].plain())])

    def _fitness(self, points: Any) -> np.ndarray:
        """In batches of the probes' size, which are compiled already."""
        batches = np.resize(points, (-(-len(points) // _PROBES), _PROBES, points.shape[1]))
        return np.concatenate([_evaluate(self._cohort, batch)[1] for batch in batches])[: len(points)]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"probe": self.probe}

    def read(self, arrays: dict[str, np.ndarray], records: Rows) -> None:
        self._stored_probe = arrays["probe"].reshape(self.probe.shape)

    def accepts(self, code: dict[str, str] | None, rows: Rows) -> bool:
        """Format 1 has no `code`."""
        assert self.code is not None
        probe, records = self._stored_probe, rows.tree
        comparable = code is not None and code["jax"] == self.code["jax"]
        same_structure = code is not None and comparable and code["structure"] == self.code["structure"]
        if same_structure and code != self.code:
            return False
        if not self._agrees(probe, self.probe, self._parts, self._probes):
            return False
        outline = self._cohort.objective.value.code.outline
        if same_structure and not (outline.callbacks or outline.is_opaque):
            return True
        found = np.isfinite(jax.tree.leaves(records.best)).all(axis=0)
        if found.any() and not self._cohort.stochastic:
            points, stored = records.x[found], np.stack(jax.tree.leaves(records.best), axis=1)[found]
            if not self._agrees(stored, self._fitness(points), self._fitness, points):
                return False
        if comparable and not same_structure:
            warn(
                "fun's code is not what the checkpoint was made with. Its values agree where tried, so the runs go on."
            )
        return True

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
