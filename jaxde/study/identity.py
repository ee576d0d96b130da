"""What a folder keeps of a user's own problem, to know it again: all that it returns at some fixed points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.checkpoints.digests import digest
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.on_host import OnHost
from jaxde.core.value import Form
from jaxde.inputs.region import Region
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.host.workers import started_workers
from jaxde.objective.traced import Objective

_POINTS, _REPEATS, _MOST_RESIDUALS = 8, 3, 16
_AGREEMENT, _NOISE_MARGIN = 1e-5, 5
_COUNTS = ("inequalities", "equalities", "residuals")
_FAILED = 1e300  # JSON has no NaN


class Identity(NamedTuple):
    bounds: str
    noisy: bool
    form: Form | None
    """The form of the values. None in the oldest folders, which have only the first columns at two points."""
    rows: np.ndarray
    """A row for each point: the value, the inequalities, the equalities, their tolerances, and some residuals."""
    noise: np.ndarray
    """For each column, the most that it changed when a point was evaluated again with the same key."""

    @staticmethod
    def of(problem: Any, region: Region, is_noisy: bool, code: UserCode) -> "Identity":
        """Sample a problem, and tell its `code` what a JAX function lowers to."""
        space = region.space
        # In pairs, as rounding can depend on a batch's size, and stored samples come from batches of two.
        pairs: list[Any] = np.split(np.array(space.fixed_sample(_POINTS)), _POINTS // 2)
        if isinstance(problem, OnHost):
            form, rows = _sample_on_host(problem, region, pairs, is_noisy)
        else:
            objective = Objective.of(problem, (), region, (), has_keys=is_noisy)
            code.note_lowering(objective.value)
            keys = (jax.random.split(jax.random.key(seed, impl="threefry2x32")) for seed in range(len(pairs)))
            values = map(objective.on_rows, pairs, map(jax.random.key_data, keys))
            form, rows = objective.like.form, np.vstack([each.as_rows(jnp.result_type(float)) for each in values])
        marks = space.integer, space.log, *([space.labels] if space.labels else [])  # as older folders have them
        bounds = digest([np.array(jax.tree.leaves(region.nearest), np.float32), *marks])
        return Identity(bounds, is_noisy, form, *_summarised(form, rows.astype(float), is_noisy))

    @staticmethod
    def read(about: dict[str, Any]) -> "Identity":
        if (sample := about.get("sample")) is None:
            rows = np.reshape(about["probe"], (2, len(about["probe"]) // 2))
            return Identity(about["bounds"], about["noisy"], None, rows, np.zeros(rows.shape[1]))
        form = Form(*(sample[name] for name in _COUNTS))
        return Identity(about["bounds"], about["noisy"], form, np.array(sample["rows"]), np.array(sample["noise"]))

    def as_json(self) -> dict[str, Any]:
        assert self.form is not None
        sample = dict(zip(_COUNTS, self.form, strict=False)) | {
            "rows": self.rows.tolist(),
            "noise": self.noise.tolist(),
        }
        return {"bounds": self.bounds, "noisy": self.noisy, "sample": sample}

    @property
    def always_failed(self) -> bool:
        """Whether every evaluation failed. If so, the sample's form may not be the problem's."""
        return bool(np.all(self.rows == _FAILED))

    def _cut(self, form: Form | None, points: int, columns: int) -> "Identity":
        return self._replace(form=form, rows=self.rows[:points, :columns], noise=self.noise[:columns])

    def without_residuals(self) -> "Identity":
        form = self.form and self.form._replace(residuals=0)
        return self if form is None else self._cut(form, _POINTS, form.width)

    def agrees_with(self, other: "Identity") -> bool:
        if (self.form is None) != (other.form is None):
            old, new = (self, other) if self.form is None else (other, self)
            return old.agrees_with(new._cut(None, *old.rows.shape))
        if self[:3] != other[:3] or self.rows.shape != other.rows.shape:
            return False
        # A number near 0 carries the rounding of its column's usual size.
        sizes = np.median(np.where(self.rows == _FAILED, 0, np.abs(self.rows)), axis=0)
        slack = 0.1 * _AGREEMENT * sizes + _NOISE_MARGIN * np.maximum(self.noise, other.noise)
        failed_by_chance = self.noisy & ((self.rows == _FAILED) | (other.rows == _FAILED))
        return bool(np.all(np.isclose(self.rows, other.rows, _AGREEMENT, slack) | failed_by_chance))


def _sample_on_host(problem: OnHost, region: Region, pairs: list[Any], is_noisy: bool) -> tuple[Form, np.ndarray]:
    """Sample a host function. A noisy one need not draw from its key, so each point is then tried several times."""
    alone = dataclasses.replace(problem, workers=1)
    simulator = Simulator(alone, region.layout, None, has_aux=False)

    def evaluate_all() -> list[np.ndarray]:
        keys = (np.array([[seed, 0], [seed, 1]], np.uint32) if is_noisy else None for seed in range(len(pairs)))
        return [rows for rows, _ in map(simulator.evaluate, pairs, keys)]

    with started_workers(alone, ()) as simulator.workers:
        found = evaluate_all()
        if is_noisy or not all(np.isfinite(rows).all() for rows in found):
            found += [rows for _ in range(_REPEATS - 1) for rows in evaluate_all()]
    form = simulator.form or Form()  # until a call has succeeded, a row is one NaN
    return form, np.vstack([np.broadcast_to(rows, (2, form.width)) for rows in found])


def _summarised(form: Form, rows: np.ndarray, is_noisy: bool) -> tuple[np.ndarray, np.ndarray]:
    """The typical rows of the repeats, and their noise. The value stands for the residuals that are left out."""
    start, step = form.width - form.residuals, max(-(-form.residuals // _MOST_RESIDUALS), 1)
    repeats = np.hstack([rows[:, :start], rows[:, start::step]]).reshape(len(rows) // _POINTS, _POINTS, -1)
    repeats = np.sort(np.where(np.abs(repeats) < _FAILED, repeats, _FAILED), axis=0)
    if not is_noisy:
        return repeats[0], np.zeros(repeats.shape[-1])
    failed = repeats[-1] == _FAILED
    noise = np.where(failed, 0, repeats[-1] - repeats[0]).max(axis=0)
    return np.where(failed, _FAILED, repeats[len(repeats) // 2]), noise
