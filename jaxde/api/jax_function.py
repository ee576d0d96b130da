"""A function that JAX traces."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.api.function import Function
from jaxde.api.settings import Settings
from jaxde.checkpoints.fingerprints import ObjectiveFingerprint
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.context import inside_transformation, unguarded
from jaxde.core.pytree import PyTree
from jaxde.core.result import Status
from jaxde.core.space import Space
from jaxde.core.value import Value
from jaxde.derivatives.optimum import WholeSearch, optimum
from jaxde.drivers import placement
from jaxde.drivers.backends import backend_for
from jaxde.drivers.calling import run_with
from jaxde.drivers.choice import RUNS_PER_STEP, driver_for
from jaxde.drivers.cohort import Cohort
from jaxde.drivers.driver import Driver
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.width import Stopwatch, best_width
from jaxde.engine import footprint
from jaxde.engine.engine import Engine
from jaxde.engine.record import Record
from jaxde.objective import differentiation, tolerance
from jaxde.objective.traced import Objective
from jaxde.objective.values import read_aux, read_value_beside_aux
from jaxde.recipes.plan import Plan
from jaxde.stages.spec import Job

# To the default device or the caller's mesh, committed to neither. Several times quicker than `device_put`.
_to_device = jax.jit(lambda tree: tree)


class JaxFunction(Function):
    def job(self, settings: Settings) -> Job:
        if not hasattr(self, "where"):
            self._trace(settings)
        more = {"jacobian_cost": self._objective.jacobian_cost, "batch": settings.batch_size or self.forecast.batch}
        return self._job_for(settings, self._objective.like, **more, **self.where.backend.JOB)

    def _trace(self, settings: Settings) -> None:
        self._settings, region, traced = settings, settings.region, inside_transformation()
        devices, beside = placement.read_devices(self.devices, traced), (self.key, region.x0, settings.target)
        kind: dict[str, Any] = {"has_keys": self.has_keys or settings.is_noisy, "is_spread": bool(devices)}
        trace = functools.partial(Objective.of, self.fun, self.args, region, beside, **kind)
        objective = trace(read=read_value_beside_aux if self.has_aux else self.read)
        self._aux = dataclasses.replace(trace(read=read_aux), chunk_size=self.chunk_size) if self.has_aux else None
        devices = [] if objective.uses_devices else devices
        self.device = devices[0] if devices else placement.default_device()
        where = placement.place(self.runs or 1, devices, backend_for(self.device.platform), traced, self.chunk_size)
        # The collectives of a function that shards its own work would wait for each other if two threads ran them.
        self.where = where._replace(threads=1, chunk_size=self.chunk_size) if objective.uses_devices else where
        objective = dataclasses.replace(objective, chunk_size=self.where.chunk_size)
        with unguarded():
            modes = differentiation.modes(objective.like.form, region.layout.dim)
            self._objective = objective.with_jacobian(modes) if settings.refine else objective
            self._is_too_wide = self._check_tolerances(region.space) if objective.like.form.equalities else None

    def _check_tolerances(self, space: Space) -> Array | None:
        """Refuse an equality that is within its tolerance all over the box. Under a transformation, say if one is."""
        if inside_transformation():
            objective, space = jax.lax.stop_gradient((self._objective, space))
            return jnp.any(tolerance.is_too_wide(*run_with(objective, tolerance.reach_in_box, space)))
        tolerance.check(*jax.device_get(run_with(self._objective, tolerance.reach_in_box, space)))
        return None

    def measured_width(self, plan: Plan, seconds: float) -> tuple[int | None, float]:
        objective, where, runs = self._objective, self.where, self.runs or 1
        if objective.uses_devices or not (objective.is_costly or self.device.platform != "cpu"):
            return None, 0.0
        together = where.runs_per_device if where.backend.RUNS_TOGETHER else 1
        seconds *= min(together * where.cohort_size // where.runs_per_device * where.threads / runs, 1)
        watch, job = Stopwatch(objective, self._settings.region.space, seconds), plan.job.within(self._settings.budget)
        width = best_width(watch, job, seconds, together, where.backend.SECONDS_PER_COORDINATE)
        return None if watch.has_called_host else width, watch.spent

    def _evaluation(self, plan: Plan) -> Evaluation:
        grain = self.where.backend.grain(self._objective, plan, self.where.runs_per_device)
        return Evaluation(self._objective, plan.job.spec, grain, plan.needs.jacobian_lanes)

    def optimum(self, cohort: Cohort, plan: Plan) -> Record:
        """The whole search as part of the caller's program."""
        engine, backend = cohort.engine, self.where.backend
        if self._is_too_wide is not None:
            faults = {Status.INVALID_SETTING: self._is_too_wide | engine.faults.get(Status.INVALID_SETTING, False)}
            cohort = dataclasses.replace(cohort, engine=dataclasses.replace(engine, faults=engine.faults | faults))
        block = backend.block(plan, engine, self._objective)
        return optimum(WholeSearch(cohort, self._evaluation(plan), self.runs or 1, backend, block))

    def driver(self, cohort: Cohort, plan: Plan) -> Driver:
        is_small = footprint.surely_fit(cohort.engine, self._settings.method.population, RUNS_PER_STEP)
        return driver_for(cohort, self._evaluation(plan), plan, self.where, self.is_timed, is_small)

    def fingerprint(self, engine: Engine, code: UserCode) -> tuple[ObjectiveFingerprint, list[Any]]:
        code.note_lowering(self._objective.value)
        evaluate = functools.partial(run_with, self._objective, _at_nearest, engine.space)
        return ObjectiveFingerprint(evaluate, engine), self._objective.arrays

    def handed_over(self, result: PyTree) -> Any:
        if getattr(result, "points", None) is None:
            return _to_device(result)
        points = jax.device_put(result.points)  # which takes them over without a copy
        return _to_device(result._with_reports(points=None))._with_reports(points=points)

    def aux(self, records: Record) -> PyTree:
        """Evaluate the best points once more for their `aux`, so that the search need not carry it."""
        assert self._aux is not None
        return run_with(self._aux, _aux_at, records.x, is_alone=self.runs is None)


def _at_nearest(objective: Objective, space: Space, x: Array) -> Value:
    return objective.on_rows(space.rounded(space.box.clip(x)))


def _aux_at(aux: Objective, x: Array, *, is_alone: bool) -> PyTree:
    found = aux.on_rows(x, jnp.zeros((len(x), 2), jnp.uint32))
    return jax.tree.map(lambda leaf: leaf[0], found) if is_alone else found
