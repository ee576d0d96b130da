"""An `on_host` function. Its search is in float64, and on the CPU, which leaves any GPU to the simulator.

No call may be spent on learning the form of its values, so it is planned for plain ones until it returns others.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxde.api.conflicts import refuse_conflicts
from jaxde.api.function import Function
from jaxde.api.settings import Settings
from jaxde.checkpoints.fingerprints import HostFingerprint
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.context import on_cpu
from jaxde.core.pytree import PyTree
from jaxde.core.value import Form
from jaxde.drivers.backends import cpu
from jaxde.drivers.cohort import Cohort
from jaxde.drivers.driver import Driver
from jaxde.drivers.hosted import HostDriver
from jaxde.drivers.placement import Placement
from jaxde.engine.engine import Engine
from jaxde.objective import tolerance
from jaxde.objective.host.best_aux import FAILED
from jaxde.objective.host.lattice import Lattice
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.host.workers import count_of, started_workers
from jaxde.objective.values import is_real
from jaxde.recipes.plan import Plan
from jaxde.stages.spec import Job


class HostFunction(Function):
    @contextlib.contextmanager
    def own_settings(self) -> Iterator[None]:
        with on_cpu(), jax.enable_x64(True):
            yield

    def job(self, settings: Settings) -> Job:
        runs, workers = self.runs or 1, count_of(self.fun.workers)
        if not hasattr(self, "where"):
            refuse_conflicts(["on_host", *["refine"] * settings.refine, *["devices"] * (self.devices is not None)])
            self._settings, self.where = settings, Placement(runs, 0, self.chunk_size, None, cpu)
            self._simulator = Simulator(self.fun, settings.region.layout, self.chunk_size, self.has_aux, self.read)
            self._simulator.tolerances = tolerance.Watch(settings.region.space)
        self._form = self.fun.form if self.forecast.form == Form() else self.forecast.form
        if self._form != Form():
            self._simulator.form = self._form
        # By default, the least with which all runs together fill whole rounds of the workers.
        batch = settings.batch_size or (workers // math.gcd(workers, runs) if workers > runs else None)
        like = jax.eval_shape(self._form.read, np.zeros(self._form.width))
        return self._job_for(settings, like, batch=batch, skips_idle=True, **cpu.JOB)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        settings = self._settings
        if Lattice.suits(settings.region.space) and not (self.has_keys or settings.is_noisy):
            known = frozenset(map(tuple, settings.known.x.tolist() if settings.known else ()))
            self._simulator.lattices = [Lattice(settings.region.space, known) for _ in range(self.runs or 1)]
        with started_workers(self.fun, self.args) as self._simulator.workers:
            yield

    def driver(self, cohort: Cohort, plan: Plan) -> Driver:
        return HostDriver(cohort, plan, self.where, self._simulator, self._form, self.is_timed)

    def fingerprint(self, engine: Engine, code: UserCode) -> tuple[HostFingerprint, list[Any]]:
        return HostFingerprint(self._simulator, engine), list(filter(is_real, jax.tree.leaves(self.args)))

    def handed_over(self, result: PyTree) -> Any:
        return jax.tree.map(np.asarray, result)

    def aux(self, records: Any) -> PyTree:
        """A known point that is still the best has not been evaluated, and takes one more call."""
        simulator = self._simulator
        lacks_it = [simulator.best.get(run, (None, FAILED))[1] is FAILED for run in range(len(records.x))]
        if self._settings.known and len(runs := np.flatnonzero(lacks_it & ~records.best.failed)):
            simulator.recall(runs, records.x[runs], self._settings.is_noisy)
        return simulator.best_aux(self.runs)
