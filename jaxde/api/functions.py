"""The two kinds of function that `minimize` takes, each with what a search needs of it."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.api.settings import Settings
from jaxde.checkpoints.checkpoint import Forecast
from jaxde.checkpoints.digests import digest
from jaxde.checkpoints.fingerprints import HostFingerprint, ObjectiveFingerprint
from jaxde.core.context import inside_transformation, on_cpu, unguarded
from jaxde.core.layout import Layout
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import PyTree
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
from jaxde.inputs.precision import warn_if_narrowed
from jaxde.objective.host.lattice import Lattice
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.host.workers import count_of, started_workers
from jaxde.objective.rounding import RoundingCheck
from jaxde.objective.traced import Objective
from jaxde.objective.values import is_real, read_aux, read_value, read_value_beside_aux
from jaxde.recipes.plan import Plan


class JaxFunction:
    """A function that JAX traces."""

    own_device = running = staticmethod(contextlib.nullcontext)

    def __init__(self, fun: Any, settings: Settings) -> None:
        self._settings, region, traced = settings, settings.region, inside_transformation()
        devices = placement.read_devices(settings.devices, traced)
        warn_if_narrowed(**settings.as_given, args=settings.args)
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

    @property
    def stored_settings(self) -> dict[str, Any]:
        return {"numbers in args": digest(self._objective.arrays), "on_host": None}

    def plan(self, forecast: Forecast) -> Plan:
        like, settings, cost = self._objective.like, self._settings, self._objective.jacobian_cost
        more = {"jacobian_cost": cost, "batch": settings.batch_size or forecast.batch}
        return settings.plan(like.form, settings.value_type(like), self._lockstep, forecast.budget, **more)

    def measured_width(self, plan: Plan, seconds: float) -> tuple[int | None, float]:
        """A width for a call of so many seconds, and the seconds that it took to find."""
        settings, objective, (size, threads, chunk_size, mesh) = self._settings, self._objective, self.where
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
            objective, self._settings.region.layout, plan, size // (mesh.size if mesh else 1), chunk_size
        )

    def optimum(self, cohort: Cohort, plan: Plan) -> Record:
        """The whole search as part of the caller's program."""
        block = block_for(plan, cohort.engine, self._objective)
        return optimum(WholeSearch(cohort, self._evaluation(self._objective, plan), self._settings.runs, block))

    def driver(self, cohort: Cohort, plan: Plan) -> Driver:
        is_timed = self._settings.max_time is not None
        is_small = footprint.surely_fit(cohort.engine, self._settings.method.population, RUNS_PER_STEP)
        return driver_for(cohort, self._evaluation(self._objective, plan), plan, self.where.threads, is_timed, is_small)

    def fingerprint(self, engine: Engine) -> ObjectiveFingerprint:
        return ObjectiveFingerprint(
            self._objective, engine, runner, self._settings.region.layout, self.where.chunk_size
        )

    def aux(self, records: Record) -> PyTree:
        """Get the `aux` at the runs' best points by one more evaluation, so that the search carries none of it."""
        assert self._aux is not None
        settings = self._settings
        fixed = {"layout": settings.region.layout, "chunk_size": settings.chunk_size, "has_key": settings.has_keys}
        return runner(_aux_at, self._aux, records.x, is_alone=not settings.has_runs, **fixed)(records.x)


def _aux_at(
    aux: Objective, x: Array, *, layout: Layout, chunk_size: int | None, has_key: bool, is_alone: bool
) -> PyTree:
    keys = jax.random.wrap_key_data(jnp.zeros((len(x), 2), jnp.uint32), impl="threefry2x32") if has_key else None
    found = aux.on_batch(layout.unflatten(x), keys, chunk_size)
    return jax.tree.map(lambda leaf: leaf[0], found) if is_alone else found


class HostFunction:
    """An `on_host` function. Its search runs on the CPU, which leaves any GPU and its memory to the simulator.

    No call may be spent on learning the form of its values, so it is planned for plain ones until it returns others.
    """

    own_device, device = staticmethod(on_cpu), None

    def __init__(self, fun: OnHost, settings: Settings) -> None:
        if settings.refine:
            raise ValueError("refine=True needs JAX's derivatives, which an on_host function has none of: leave it out")
        if settings.devices is not None:
            raise ValueError("devices cannot run an on_host function: leave it out, and give on_host workers instead")
        if settings.known and settings.has_aux:
            raise ValueError("has_aux=True would need a call of fun if a known point stays the best: leave one out")
        warn_if_narrowed(**settings.as_given)
        self._fun, self._settings, self._value_type = fun, settings, np.dtype(jnp.result_type(float))
        self._simulator = Simulator(fun, settings.region.layout, settings.chunk_size, settings.has_aux)
        self._simulator.rounding = RoundingCheck(settings.region.space, self._value_type)
        self.where = placement.Placement(settings.runs, 1, settings.chunk_size, None)

    @property
    def stored_settings(self) -> dict[str, Any]:
        return {"numbers in args": digest(list(filter(is_real, jax.tree.leaves(self._settings.args)))), "on_host": True}

    def plan(self, forecast: Forecast) -> Plan:
        settings, workers, self._form = self._settings, count_of(self._fun.workers), forecast.form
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
        settings = self._settings
        if Lattice.suits(settings.region.space) and not settings.has_keys:
            known = frozenset(map(tuple, settings.known.x.tolist() if settings.known else ()))
            self._simulator.lattices = [Lattice(settings.region.space, known) for _ in range(settings.runs)]
        with started_workers(self._fun, settings.args) as self._simulator.workers:
            yield

    def driver(self, cohort: Cohort, plan: Plan) -> Driver:
        return HostDriver(cohort, plan, self._simulator, self._form, self._settings.max_time is not None)

    def fingerprint(self, engine: Engine) -> HostFingerprint:
        return HostFingerprint(self._simulator, engine)

    def aux(self, records: Record) -> PyTree:
        return self._simulator.best_aux(self._settings.runs if self._settings.has_runs else None)
