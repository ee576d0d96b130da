"""What a folder keeps of a user's own problem, to know it again."""

import dataclasses
from collections.abc import Callable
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

_POINTS, _PROBED, _REPEATS, _MOST_RESIDUALS = 8, 2, 3, 16
_AGREEMENT, _NOISE_MARGIN = 1e-5, 5
_FAILED = 1e300  # JSON has no NaN


class Sample(NamedTuple):
    """All that a problem returns at some fixed points."""

    form: Form
    rows: np.ndarray
    """A row for each point: the value, the inequalities, the equalities, their tolerances, and some residuals."""
    noise: np.ndarray
    """For each column, the most that it changed when a point was evaluated again with the same key."""

    @staticmethod
    def read(stored: dict[str, Any]) -> "Sample":
        form = Form(stored["inequalities"], stored["equalities"], stored["residuals"])
        return Sample(form, np.array(stored["rows"], float), np.array(stored["noise"], float))

    def as_json(self) -> dict[str, Any]:
        counts = {name: getattr(self.form, name) for name in ("inequalities", "equalities", "residuals")}
        return counts | {"rows": self.rows.tolist(), "noise": self.noise.tolist()}

    @property
    def always_failed(self) -> bool:
        """Whether every evaluation failed. If so, the sample's form may not be the problem's."""
        return bool(np.all(self.rows == _FAILED))

    def without_residuals(self) -> "Sample":
        end = _residuals_start(self.form)
        return Sample(self.form._replace(residuals=0), self.rows[:, :end], self.noise[:end])

    def agrees_with(self, other: "Sample", is_noisy: bool) -> bool:
        if self.form != other.form or self.rows.shape != other.rows.shape:
            return False
        # A number near 0 carries the rounding of its column's usual size.
        sizes = np.median(np.where(self.rows == _FAILED, 0, np.abs(self.rows)), axis=0)
        slack = 0.1 * _AGREEMENT * sizes + _NOISE_MARGIN * np.maximum(self.noise, other.noise)
        failed_by_chance = is_noisy & ((self.rows == _FAILED) | (other.rows == _FAILED))
        return bool(np.all(np.isclose(self.rows, other.rows, _AGREEMENT, slack) | failed_by_chance))


class Identity(NamedTuple):
    bounds: str
    noisy: bool
    probe: list[float]
    """A part of the sample, which is all that older versions store and read."""
    sample: Sample | None

    @staticmethod
    def of(problem: Any, region: Region, is_noisy: bool, code: UserCode) -> "Identity":
        """Sample a problem, and tell its `code` what a JAX function lowers to."""
        space, layout = region.space, region.layout
        shares = np.random.RandomState(0).uniform(size=(_POINTS, layout.dim)).astype(layout.dtype)
        points = space.seen(space.searched.clip(space.searched.at(shares)), region.x0)  # type: ignore[arg-type]
        if isinstance(problem, OnHost):
            sample = _sample_on_host(problem, region, np.array(points), is_noisy)
            probed = 0 if is_noisy else 1
        else:
            objective = Objective.of(problem, (), region, (), stochastic=is_noisy)
            code.note_lowering(objective.value)
            sample = _sample_in_jax(objective, region, points, is_noisy)
            probed = 1 + sample.form.inequalities + sample.form.equalities
        marks = space.integer, space.log, *([space.labels] if space.labels else [])  # as older folders have them
        bounds = digest([np.array(jax.tree.leaves(region.nearest), np.float32), *marks])
        return Identity(bounds, is_noisy, sample.rows[:_PROBED, :probed].ravel().tolist(), sample)

    @staticmethod
    def read(about: dict[str, Any]) -> "Identity":
        sample = Sample.read(about["sample"]) if "sample" in about else None
        return Identity(about["bounds"], about["noisy"], about["probe"], sample)

    def as_json(self) -> dict[str, Any]:
        stored = {"bounds": self.bounds, "noisy": self.noisy, "probe": self.probe}
        return stored if self.sample is None else stored | {"sample": self.sample.as_json()}

    def without_residuals(self) -> "Identity":
        return self if self.sample is None else self._replace(sample=self.sample.without_residuals())

    def agrees_with(self, other: "Identity") -> bool:
        if (self.bounds, self.noisy, len(self.probe)) != (other.bounds, other.noisy, len(other.probe)):
            return False
        if self.sample is not None and other.sample is not None:
            return self.sample.agrees_with(other.sample, self.noisy)
        return np.allclose(self.probe, other.probe, _AGREEMENT, 0)


def _residuals_start(form: Form) -> int:
    return form.width - form.residuals


def _in_pairs(evaluate: Callable[[Any, int], np.ndarray], points: Any) -> list[np.ndarray]:
    """Rounding can depend on a batch's size, and stored probes come from a batch of two."""
    return [evaluate(points[first : first + _PROBED], first // _PROBED) for first in range(0, _POINTS, _PROBED)]


def _sample_in_jax(objective: Objective, region: Region, points: Any, is_noisy: bool) -> Sample:
    def evaluate(pair: Any, seed: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(seed, impl="threefry2x32"), _PROBED) if is_noisy else None
        value = objective.on_batch(region.layout.unflatten(pair), keys)
        return np.asarray(value.as_rows(jnp.result_type(float)), float)

    return _summarised(objective.like.form, np.vstack(_in_pairs(evaluate, points))[None], is_noisy)


def _sample_on_host(problem: OnHost, region: Region, points: np.ndarray, is_noisy: bool) -> Sample:
    """Sample a host function. A noisy one need not draw from its key, so each point is then tried several times."""
    alone = dataclasses.replace(problem, workers=1)
    simulator = Simulator(alone, region.layout, None, has_aux=False)

    def evaluate(pair: np.ndarray, seed: int) -> np.ndarray:
        keys = np.array([[seed, lane] for lane in range(_PROBED)], np.uint32) if is_noisy else None
        return np.array(simulator.evaluate(pair.copy(), keys)[0], float)

    with started_workers(alone, ()) as simulator.workers:
        pairs = _in_pairs(evaluate, points)
        if is_noisy or not all(np.isfinite(pair).all() for pair in pairs):
            pairs += [pair for _ in range(_REPEATS - 1) for pair in _in_pairs(evaluate, points)]
    width = pairs[-1].shape[1]  # until a call has succeeded, a row is one NaN
    rows = np.vstack([np.broadcast_to(pair, (_PROBED, width)) for pair in pairs])
    return _summarised(simulator.form or Form(), rows.reshape(-1, _POINTS, width), is_noisy)


def _summarised(form: Form, repeats: np.ndarray, is_noisy: bool) -> Sample:
    """Summarise the rows of each repeat. The value stands for the residuals that are left out."""
    start, step = _residuals_start(form), max(-(-form.residuals // _MOST_RESIDUALS), 1)
    repeats = np.concatenate([repeats[..., :start], repeats[..., start::step]], axis=-1)
    repeats = np.sort(np.where(np.abs(repeats) < _FAILED, repeats, _FAILED), axis=0)
    if not is_noisy:
        return Sample(form, repeats[0], np.zeros(repeats.shape[-1]))
    failed = repeats[-1] == _FAILED
    noise = np.where(failed, 0, repeats[-1] - repeats[0]).max(axis=0)
    return Sample(form, np.where(failed, _FAILED, repeats[len(repeats) // 2]), noise)
