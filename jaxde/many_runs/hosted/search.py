"""A search of an `on_host` function."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxde.core.context import on_cpu, unguarded
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import PyTree
from jaxde.many_runs.hosted import returned
from jaxde.many_runs.hosted.lattice import Lattice
from jaxde.many_runs.hosted.recognition import HostRecognition
from jaxde.many_runs.hosted.runner import HostRunner
from jaxde.many_runs.hosted.simulator import Simulator
from jaxde.many_runs.hosted.workers import count_of, hired
from jaxde.many_runs.plan import Form, Plan
from jaxde.many_runs.recognition import digest
from jaxde.many_runs.request import Request
from jaxde.many_runs.runner import Runner
from jaxde.many_runs.search import Search
from jaxde.one_run.engine import Engine
from jaxde.one_run.record import Record
from jaxde.user_problem.precision import warn_if_narrowed
from jaxde.user_problem.values import RoundingCheck, is_real


class HostSearch(Search):
    """No call may be spent on learning the form of the values, so it plans for plain ones until it sees others."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        assert isinstance(request.fun, OnHost)
        if request.refine:
            raise ValueError("refine=True needs JAX's derivatives, which an on_host function has none of: leave it out")
        if request.devices is not None:
            raise ValueError("devices cannot run an on_host function: leave it out, and give on_host workers instead")
        warn_if_narrowed(lower=request.lower, upper=request.upper, x0=request.x0)
        self._fun = request.fun
        self._simulator = Simulator(request.fun, self.region.layout, self.chunk_size, request.has_aux)
        with unguarded():
            self.engine = self.planned(Plan())
            self.check_memory(self.runs, device=None)
        if Lattice.suits(self.region.space) and not request.stochastic:
            self._simulator.lattices = [Lattice(self.region.space) for _ in range(self.runs)]
        self._simulator.rounding = RoundingCheck(self.region.space, self.engine.task.value_type)

    def own_device(self) -> contextlib.AbstractContextManager[Any]:
        """The CPU, which leaves any GPU and its memory to the simulator."""
        return on_cpu()

    def planned(self, plan: Plan) -> Engine:
        self._form, workers = plan.form, count_of(self._fun.workers)
        if plan.form != Form():
            self._simulator.form = plan.form
        batch_size = self.request.batch_size
        if batch_size is None and workers > self.runs:  # the least with which all runs together fill whole rounds
            batch_size = workers // math.gcd(workers, self.runs)
        rows = jax.ShapeDtypeStruct((returned.width(plan.form),), jnp.result_type(float))
        like = jax.eval_shape(lambda rows: returned.as_value(rows, plan.form), rows)
        return self.engine_for(plan, like, batch_size, lockstep=False, skips_idle=True)

    @contextlib.contextmanager
    def running(self) -> Iterator[Callable[[], Runner]]:
        has_keys = bool(self.request.stochastic)
        with hired(self._fun, self.request.args) as self._simulator.workers:
            yield lambda: HostRunner(self.engine, self.key, self.runs, self._simulator, self._form, has_keys)

    def function(self, runner: HostRunner) -> HostRecognition:
        return HostRecognition(self._simulator, self.engine, bool(self.request.stochastic))

    @property
    def own_settings(self) -> dict[str, Any]:
        return {"numbers in args": digest(list(filter(is_real, jax.tree.leaves(self.request.args)))), "on_host": True}

    def aux(self, records: Record) -> PyTree:
        return self._simulator.best_aux(None if self.request.runs is None else self.runs)
