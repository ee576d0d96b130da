"""A search whose function is compiled into it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.context import inside_transformation, off_mesh, unguarded, with_auto_axes
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree
from jaxde.core.result import Result
from jaxde.many_runs import placement
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.derivatives import optimum
from jaxde.many_runs.plan import Plan
from jaxde.many_runs.recognition import Recognition, digest
from jaxde.many_runs.request import Request
from jaxde.many_runs.runner import CompiledRunner, Runner
from jaxde.many_runs.search import Search
from jaxde.one_run import backend
from jaxde.one_run.engine import Engine
from jaxde.one_run.record import Record
from jaxde.user_problem.objective import Objective
from jaxde.user_problem.precision import warn_if_narrowed
from jaxde.user_problem.values import read_aux, read_value, read_value_beside_aux


class TracedSearch(Search):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        traced = inside_transformation()
        devices = placement.read_devices(request.devices, traced)
        warn_if_narrowed(lower=request.lower, upper=request.upper, x0=request.x0, args=request.args)
        beside, is_stochastic = (self.key, request.x0, request.target), bool(request.stochastic)
        trace = functools.partial(
            Objective.of, request.fun, request.args, self.region, beside, stochastic=is_stochastic
        )
        objective = trace(read=read_value_beside_aux if request.has_aux else read_value)
        self._aux = trace(read=read_aux, traces_twice=False) if request.has_aux else None
        with unguarded():
            self._objective = objective.with_slopes(self.region.layout) if request.refine else objective
            self._lockstep = backend.wants_lockstep(placement.platform_of(devices))
            self.engine = self.planned(Plan())
        self._where = placement.place(self.runs, devices, self._lockstep, traced, self.chunk_size)
        size, workers, _, mesh = self._where
        device = devices[0] if devices else backend.default_device()
        memories = 1 if mesh is None or device.platform == "cpu" else mesh.size
        with unguarded():
            self.check_memory(size * workers // memories, device)
        self.spans_hosts = self._cohort(objective).spans_hosts
        if self.spans_hosts and self.max_time is not None:
            raise ValueError(
                "max_time does not span hosts, whose clocks differ: give each host its own key and devices"
            )

    def planned(self, plan: Plan) -> Engine:
        objective, batch_size = self._objective, self.request.batch_size
        return self.engine_for(
            plan, objective.like, batch_size, lockstep=self._lockstep, slopes_cost=objective.slopes_cost
        )

    def _cohort(self, objective: Objective) -> Cohort:
        size, _, chunk_size, mesh = self._where
        live, is_stochastic = min(self.runs, size), bool(self.request.stochastic)
        return Cohort(self.engine, objective, self.key, live, size, chunk_size, mesh, is_stochastic)

    def in_callers_program(self) -> Result:
        with unguarded():
            records = optimum(self._cohort(self._objective))
            return self.with_aux(self.result(records), records)

    @contextlib.contextmanager
    def running(self) -> Iterator[Callable[[], Runner]]:
        with self._objective.running() as relayed:
            yield lambda: CompiledRunner(self._cohort(relayed), self._where.workers)

    def compile(self) -> None:
        with self.running() as make_runner, unguarded(), off_mesh():
            make_runner().prepare()

    def function(self, runner: CompiledRunner) -> Recognition:
        if self.spans_hosts:
            raise ValueError("checkpoint does not span hosts: give each host its own key, devices and file")
        return Recognition(runner.cohort)

    @property
    def own_settings(self) -> dict[str, Any]:
        return {"numbers in args": digest(self._objective.arrays), "on_host": None}

    def aux(self, records: Record) -> PyTree:
        """By one more evaluation, so that the search carries none of it."""
        assert self._aux is not None
        settings = self.region.layout, self.chunk_size, bool(self.request.stochastic), self.request.runs is None
        if inside_transformation():
            return _aux_at(self._aux, records.x, *settings)
        with self._aux.running() as relayed:
            return jax.block_until_ready(_aux_at(relayed, records.x, *settings))


@jax.jit(static_argnums=(2, 3, 4, 5))
def _aux_at(aux: Objective, x: Array, layout: Layout, chunk_size: int | None, has_key: bool, is_alone: bool) -> PyTree:
    def on_batch(aux: Objective, x: Array) -> PyTree:
        keys = jax.random.wrap_key_data(jnp.zeros((len(x), 2), jnp.uint32), impl="threefry2x32") if has_key else None
        found = aux.on_batch(layout.unflatten(x), keys, chunk_size)
        return jax.tree.map(lambda leaf: leaf[0], found) if is_alone else found

    return with_auto_axes(on_batch, aux, x)
