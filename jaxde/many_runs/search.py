"""From a request to its result."""

import dataclasses
import os
from collections.abc import Callable

import jax

from jaxde.core.checks import whole_number
from jaxde.core.context import inside_transformation, off_mesh, unguarded, with_these_settings
from jaxde.core.result import Result, Status, carrying
from jaxde.many_runs import placement
from jaxde.many_runs.checkpoint import Checkpoint, read_path, settings_of
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.derivatives import optimum
from jaxde.many_runs.host import Ledger, Session, on_device
from jaxde.many_runs.programs import programs_for
from jaxde.many_runs.request import AS_SAMPLED, Request
from jaxde.one_run.record import Record
from jaxde.one_run.settings import build_engine
from jaxde.user_problem.bounds import read_region
from jaxde.user_problem.keys import key_words
from jaxde.user_problem.objective import Objective
from jaxde.user_problem.precision import warn_if_narrowed

# To the default device or the caller's mesh, committed to neither. Several times quicker than `device_put`.
_to_device = jax.jit(lambda tree: tree)


class Search:
    """A request that has been checked, traced and planned."""

    def __init__(self, request: Request) -> None:
        self._request, traced, stochastic = request, inside_transformation(), bool(request.stochastic)
        if request.refine and stochastic:
            raise ValueError("refine=True compares values exactly, which stochastic=True defeats: leave one out")
        self._runs = 1 if request.runs is None else whole_number("runs", request.runs)
        chunk_size = None if request.chunk_size is None else whole_number("chunk_size", request.chunk_size)
        devices = placement.read_devices(request.devices, traced)
        with unguarded():
            region, words = read_region(request.lower, request.upper, request.integer), key_words(request.key)
        warn_if_narrowed(lower=request.lower, upper=request.upper, x0=request.x0, args=request.args)
        beside = words, request.x0, request.target
        objective = Objective.of(request.fun, request.args, region, beside, stochastic=stochastic)
        with unguarded():
            objective = objective.with_slopes(region.layout) if request.refine else objective
            engine = build_engine(
                region,
                objective.like,
                algorithm=request.algorithm,
                max_evals=request.max_evals,
                x0=request.x0,
                target=request.target,
                patience=request.patience,
                history=request.history,
                platform=placement.platform_of(devices),
                slopes_cost=objective.slopes_cost,
                is_noisy=stochastic and request.stochastic is not AS_SAMPLED,
            )
        size, self._workers, chunk, mesh = placement.place(
            self._runs, devices, engine.task.lockstep, traced, chunk_size
        )
        self._cohort = Cohort(engine, objective, words, min(self._runs, size), size, chunk, mesh, stochastic)
        self._region = region

    def in_callers_program(self) -> Result:
        with unguarded():
            return self._result(optimum(self._cohort))

    def compile(self) -> None:
        """What `run` would otherwise wait for."""
        with unguarded(), off_mesh(), self._cohort.objective.running() as relayed:
            programs_for(dataclasses.replace(self._cohort, objective=relayed))

    def run(
        self,
        progress: bool = False,
        callback: Callable[[Result], object] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Result:
        request, cohort = self._request, self._cohort
        path = None if checkpoint is None else read_path(checkpoint, cohort)
        ledger = Ledger(cohort.engine, self._runs)

        def so_far(unfinished: Status) -> Result:
            with unguarded():
                return _to_device(self._result(ledger.read(unfinished)))

        should_stop = callback and with_these_settings(lambda: bool(callback(so_far(Status.RUNNING))))
        try:
            with unguarded(), off_mesh(), cohort.objective.running() as relayed:
                cohort = on_device(dataclasses.replace(cohort, objective=relayed))
                file = path and Checkpoint(path, cohort, settings_of(cohort, self._runs, self._region.nearest, request))
                Session(cohort, ledger, self._workers, file).run(progress, should_stop)
            return so_far(Status.CALLBACK)
        except BaseException as error:
            carrier = carrying(error, so_far(Status.INTERRUPTED))
            if carrier is error:
                raise
            raise carrier from (None if isinstance(error, KeyboardInterrupt) else error)

    def _result(self, records: Record) -> Result:
        engine, has_runs = self._cohort.engine, self._request.runs is not None
        records = records if has_runs else jax.tree.map(lambda leaf: leaf[0, ...], records)
        return engine.recorder.result(records, engine.layout, has_runs)
