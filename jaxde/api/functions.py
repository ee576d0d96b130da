"""The two kinds of function that `minimize` takes, each with what a search needs of it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.api.settings import Settings
from jaxde.checkpoints.checkpoint import Forecast
from jaxde.checkpoints.digests import digest
from jaxde.checkpoints.fingerprints import HostFingerprint, ObjectiveFingerprint
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.context import inside_transformation, on_cpu, unguarded
from jaxde.core.layout import Layout
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import PyTree
from jaxde.core.result import Result
from jaxde.core.value import Form
from jaxde.derivatives.optimum import WholeSearch, optimum
from jaxde.drivers import placement
from jaxde.drivers.calling import runner
from jaxde.drivers.choice import RUNS_PER_STEP, driver_for
from jaxde.drivers.cohort import Cohort
from jaxde.drivers.driver import Driver
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.fused import block_for
from jaxde.drivers.hosted import HostDriver
from jaxde.drivers.width import best_width
from jaxde.engine import footprint
from jaxde.engine.engine import Engine
from jaxde.engine.record import Record
from jaxde.objective import tolerance
from jaxde.objective.host.lattice import Lattice
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.host.workers import count_of, started_workers
from jaxde.objective.traced import Objective
from jaxde.objective.values import is_real, read_aux, read_value, read_value_beside_aux
from jaxde.recipes.plan import Plan

# To the default device or the caller's mesh, committed to neither. Several times quicker than `device_put`.
_to_device = jax.jit(lambda tree: tree)


class JaxFunction:
    """A function that JAX traces."""

    own_settings = running = staticmethod(contextlib.nullcontext)
    numbers_in_float32 = staticmethod(dict[str, Any])

    def __init__(self, fun: Any, read_settings: Callable[..., Settings]) -> None:
        self.settings = read_settings()
        settings, region, traced = self.settings, self.settings.region, inside_transformation()
        devices = placement.read_devices(settings.devices, traced)
        beside = settings.key, region.x0, settings.target
        kind: dict[str, Any] = {"stochastic": settings.has_keys, "is_spread": bool(devices)}
        trace = functools.partial(Objective.of, fun, settings.args, region, beside, **kind)
        self._objective = trace(read=read_value_beside_aux if settings.has_aux else read_value)
        self._aux = trace(read=read_aux) if settings.has_aux else None
        if settings.refine:
            with unguarded():
                self._objective = self._objective.with_jacobian(region.layout)
        devices = [] if self._objective.uses_devices else devices
        self.device = devices[0] if devices else placement.default_device()
        self._lockstep = placement.wants_lockstep(self.device.platform)
        self.where = placement.place(settings.runs, devices, self._lockstep, traced, settings.chunk_size)
        if self._objective.uses_devices:  # whose collectives would wait for each other if two threads ran them
            self.where = self.where._replace(threads=1, chunk_size=settings.chunk_size)
        self._has_sound_tolerances = self._check_tolerances()

    def _check_tolerances(self) -> Array | None:
        """Refuse an equality that is within its tolerance all over the box. Under a transformation, say if none is."""
        objective, (layout, space, *_) = self._objective, self.settings.region
        if not objective.like.form.equalities:
            return None
        fixed = {"layout": layout, "has_keys": self.settings.has_keys, "chunk_size": self.where.chunk_size}
        with unguarded():
            if inside_transformation():
                objective, space = jax.lax.stop_gradient((objective, space))
            reach, tolerances = runner(tolerance.reach_in_box, objective, space, **fixed)(space)
            if inside_transformation():
                return ~jnp.any(tolerance.is_too_wide(reach, tolerances))
            tolerance.check(*jax.device_get((reach, tolerances)))
        return None

    @property
    def stored_settings(self) -> dict[str, Any]:
        return {"numbers in args": digest(self._objective.arrays), "on_host": None}

    def plan(self, forecast: Forecast) -> Plan:
        like, settings, cost = self._objective.like, self.settings, self._objective.jacobian_cost
        more = {"jacobian_cost": cost, "batch": settings.batch_size or forecast.batch}
        return settings.plan(like.form, settings.value_type(like), self._lockstep, forecast.budget, **more)

    def measured_width(self, plan: Plan, seconds: float) -> tuple[int | None, float]:
        """A width for a call of so many seconds, and the seconds that it took to find."""
        settings, objective, (size, threads, chunk_size, mesh) = self.settings, self._objective, self.where
        if objective.uses_devices or not (objective.is_costly or self.device.platform != "cpu"):
            return None, 0.0
        devices = mesh.size if mesh else 1
        together = size // devices if self._lockstep else 1
        seconds *= min(together * devices * threads / settings.runs, 1)
        fixed = {"layout": settings.region.layout, "has_keys": settings.has_keys, "chunk_size": chunk_size}
        job = plan.job.within(settings.budget)
        return best_width(objective, settings.region.space, job, seconds, together, **fixed)

    def _evaluation(self, objective: Objective, plan: Plan) -> Evaluation:
        size, _, chunk_size, mesh = self.where
        return Evaluation.of(
            objective, self.settings.region.layout, plan, size // (mesh.size if mesh else 1), chunk_size
        )

    def optimum(self, cohort: Cohort, plan: Plan) -> Record:
        """The whole search as part of the caller's program."""
        if (is_sound := self._has_sound_tolerances) is not None:
            others = cohort.engine.has_sound_settings
            engine = dataclasses.replace(cohort.engine, has_sound_settings=is_sound & (others is None or others))
            cohort = dataclasses.replace(cohort, engine=engine)
        block = block_for(plan, cohort.engine, self._objective)
        return optimum(WholeSearch(cohort, self._evaluation(self._objective, plan), self.settings.runs, block))

    def driver(self, cohort: Cohort, plan: Plan) -> Driver:
        is_timed = self.settings.max_time is not None
        is_small = footprint.surely_fit(cohort.engine, self.settings.method.population, RUNS_PER_STEP)
        return driver_for(cohort, self._evaluation(self._objective, plan), plan, self.where.threads, is_timed, is_small)

    def fingerprint(self, engine: Engine, code: UserCode) -> ObjectiveFingerprint:
        layout, chunk_size = self.settings.region.layout, self.where.chunk_size
        return ObjectiveFingerprint(self._objective, code, engine, runner, layout, chunk_size)

    def handed_over(self, result: Result) -> Result:
        points = jax.device_put(result.points)  # which takes them over without a copy
        return dataclasses.replace(_to_device(dataclasses.replace(result, points=None)), points=points)

    def aux(self, records: Record) -> PyTree:
        """Get the `aux` at the runs' best points by one more evaluation, so that the search carries none of it."""
        assert self._aux is not None
        settings = self.settings
        fixed = {"layout": settings.region.layout, "chunk_size": settings.chunk_size, "has_key": settings.has_keys}
        return runner(_aux_at, self._aux, records.x, is_alone=not settings.has_runs, **fixed)(records.x)


def _aux_at(
    aux: Objective, x: Array, *, layout: Layout, chunk_size: int | None, has_key: bool, is_alone: bool
) -> PyTree:
    keys = jax.random.wrap_key_data(jnp.zeros((len(x), 2), jnp.uint32), impl="threefry2x32") if has_key else None
    found = aux.on_batch(layout.unflatten(x), keys, chunk_size)
    return jax.tree.map(lambda leaf: leaf[0], found) if is_alone else found


class HostFunction:
    """An `on_host` function. Its search is in float64, and on the CPU, which leaves any GPU to the simulator.

    No call may be spent on learning the form of its values, so it is planned for plain ones until it returns others.
    """

    device, _value_type = None, np.dtype(np.float64)

    def __init__(self, fun: OnHost, read_settings: Callable[..., Settings]) -> None:
        with self.own_settings():
            self.settings = settings = read_settings(takes_type_of_x0=False)
        self._read_settings = read_settings
        if settings.refine:
            raise ValueError("refine=True needs JAX's derivatives, which an on_host function has none of: leave it out")
        if settings.devices is not None:
            raise ValueError("devices cannot run an on_host function: leave it out, and give on_host workers instead")
        if settings.known and settings.has_aux:
            raise ValueError("has_aux=True would need a call of fun if a known point stays the best: leave one out")
        self._fun = fun
        self._simulator = Simulator(fun, settings.region.layout, settings.chunk_size, settings.has_aux)
        self._simulator.tolerances = tolerance.Watch(settings.region.space)
        self.where = placement.Placement(settings.runs, 1, settings.chunk_size, None)

    @staticmethod
    @contextlib.contextmanager
    def own_settings() -> Iterator[None]:
        with on_cpu(), jax.enable_x64(True):
            yield

    def numbers_in_float32(self) -> dict[str, Any]:
        """What a checkpoint of format 3 or earlier has, if JAX's float64 was off. Nothing if float32 refuses them."""
        with contextlib.suppress(ValueError), jax.enable_x64(False):
            return self._read_settings().stored_numbers(np.dtype(np.float32))
        return {}

    @property
    def stored_settings(self) -> dict[str, Any]:
        return {"numbers in args": digest(list(filter(is_real, jax.tree.leaves(self.settings.args)))), "on_host": True}

    def plan(self, forecast: Forecast) -> Plan:
        settings, workers, self._form = self.settings, count_of(self._fun.workers), forecast.form
        if self._form == Form():
            self._form = self._fun.form
        if self._form != Form():
            self._simulator.form = self._form
        batch = settings.batch_size
        if batch is None and workers > settings.runs:  # the least with which all runs together fill whole rounds
            batch = workers // math.gcd(workers, settings.runs)
        return settings.plan(self._form, self._value_type, False, forecast.budget, batch=batch, skips_idle=True)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        settings = self.settings
        if Lattice.suits(settings.region.space) and not settings.has_keys:
            known = frozenset(map(tuple, settings.known.x.tolist() if settings.known else ()))
            self._simulator.lattices = [Lattice(settings.region.space, known) for _ in range(settings.runs)]
        with started_workers(self._fun, settings.args) as self._simulator.workers:
            yield

    def driver(self, cohort: Cohort, plan: Plan) -> Driver:
        return HostDriver(cohort, plan, self._simulator, self._form, self.settings.max_time is not None)

    def fingerprint(self, engine: Engine, code: UserCode) -> HostFingerprint:
        return HostFingerprint(self._simulator, code, engine)

    def handed_over(self, result: Result) -> Result:
        return jax.tree.map(np.asarray, result)

    def aux(self, records: Record) -> PyTree:
        return self._simulator.best_aux(self.settings.runs if self.settings.has_runs else None)
