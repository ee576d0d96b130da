"""One call of `minimize`: a `Solver` that is planned for the function, and a loop with hooks that drives its runs."""

import contextlib
import dataclasses
import inspect
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.api.host_function import HostFunction
from jaxde.api.jax_function import JaxFunction
from jaxde.api.saving import Call
from jaxde.api.solver import Solver
from jaxde.checkpoints.checkpoint import Forecast, read_path, stored_forecast
from jaxde.checkpoints.saved import Rows, Saved
from jaxde.core.checks import LONGEST_RUN, number_within
from jaxde.core.context import inside_transformation, off_mesh, unguarded, with_these_settings
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.result import Result, Status, carrying
from jaxde.drivers.cohort import Cohort
from jaxde.drivers.driver import Replan
from jaxde.drivers.hooks.saver import Saver
from jaxde.drivers.hooks.timer import Timer
from jaxde.drivers.hooks.watching import Callback, ProgressBar
from jaxde.drivers.ledger import Ledger
from jaxde.drivers.loop import Hook, Loop
from jaxde.engine import footprint
from jaxde.engine.points import without_points
from jaxde.engine.record import Record
from jaxde.inputs.keys import key_words
from jaxde.recipes.auto import Auto

_OF_THE_SOLVER = {
    name: each.default for name, each in inspect.signature(Solver).parameters.items() if each.kind == each.KEYWORD_ONLY
}
del _OF_THE_SOLVER["like"]


class Search:
    """A call of `minimize` that has been checked and planned."""

    def __init__(self, fun: Any, lower: PyTree, upper: PyTree, is_saved: bool = False, **keywords: Any) -> None:
        """Check and plan a call. `is_saved` says that it will get a checkpoint."""
        seconds = keywords.pop("max_time", None)
        seconds = None if seconds is None else number_within("max_time", seconds, 0.001, 1e9)
        self._began, is_sliced = time.perf_counter(), not inside_transformation()
        own = {name: keywords.pop(name, default) for name, default in _OF_THE_SOLVER.items()}
        kind = HostFunction if isinstance(fun, OnHost) and is_sliced else JaxFunction
        self._function = function = kind(fun=fun, is_sliced=is_sliced, seconds=seconds, **keywords)
        if function.is_timed and own["max_evals"] is None:
            own["max_evals"] = LONGEST_RUN
        if kind is HostFunction:  # or scalar bounds would take on a narrower type
            own["x0"] = jax.tree.map(_in_float64, own["x0"])
        self._call = Call(function, lower, upper, own, seconds) if is_saved else None
        self._new_solver = lambda: Solver(lower, upper, like=function, **own)
        self._plan_for(Forecast())
        self._check_memory(pauses=False)
        if self._cohort.spans_hosts and function.is_timed:
            raise ValueError("a time limit does not span hosts, whose clocks differ: give each its own key and devices")

    @classmethod
    def carry_out(cls, progress: bool, callback: Any, checkpoint: Any, **keywords: Any) -> Any:
        """Plan a call and run it, or under a transformation make it part of the caller's program."""
        traced = inside_transformation()
        for_the_host = {"progress": progress, "callback": callback, "checkpoint": checkpoint}
        for name, value in (for_the_host | {"max_time": keywords["max_time"]}).items():
            if traced and (is_traced(value) or value not in (None, False)):
                raise ValueError(f"{name} needs the host: make this call outside jit, vmap and grad, or leave it out")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback={callback!r} is not callable: pass a function of the result so far")
        search = cls(is_saved=checkpoint is not None, **keywords)
        return search.in_callers_program() if traced else search.run(progress, callback, checkpoint)

    @contextlib.contextmanager
    def _own_work(self) -> Iterator[None]:
        with unguarded(), self._function.own_settings():
            yield

    def _plan_for(self, forecast: Forecast) -> None:
        function = self._function
        function.forecast = forecast
        with function.own_settings():
            solver = self._new_solver()
        self.settings, self.plan, self.engine = solver._settings, solver._plan, solver._engine
        with self._own_work():
            key, runs = key_words(function.key), np.int32(function.runs or 1)
        self._cohort = Cohort(self.engine, key, runs, function.where.cohort_size, function.where.mesh)

    def _check_memory(self, pauses: bool) -> None:
        """Refuse a job that would not fit. If runs pause for a callback, all are in memory at once."""
        where, device = self._function.where, self._function.device
        size = where.runs_per_device if device and device.platform != "cpu" else where.cohort_size
        paused = max(int(self._cohort.runs) - where.cohort_size * max(where.threads, 1), 0) if pauses else 0
        with self._own_work():
            footprint.check_states(
                self.engine, self.settings.method.population, size * max(where.threads, 1), device, paused
            )

    def in_callers_program(self) -> Result:
        assert isinstance(self._function, JaxFunction)
        with unguarded():
            return self._answer(self._function.optimum(self._cohort, self.plan))

    def compile(self) -> None:
        """Do ahead what `run` would wait for. A host function's workers are not started for it."""
        if isinstance(self._function, JaxFunction):
            with unguarded(), off_mesh():
                self._function.driver(self._cohort, self.plan).prepare()

    def run(
        self,
        progress: bool = False,
        callback: Callable[[Result], object] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Result:
        path = None if checkpoint is None else read_path(checkpoint)
        if path and self._cohort.spans_hosts:
            raise ValueError("checkpoint does not span hosts: give each host its own key, devices and file")
        if callback:
            self._check_memory(pauses=True)
        self._open_ledger()
        try:
            timer = self._plan_with_forecast(path)
            should_stop = callback and with_these_settings(lambda: callback(self._so_far(Status.RUNNING)))
            hooks = [
                timer,
                ProgressBar(timer, self._progress_note) if progress else None,
                should_stop and Callback(should_stop),
            ]
            with self._function.running():
                with self._own_work(), off_mesh():
                    self._drive([hook for hook in hooks if hook], path, timer)
                return self._so_far(Status.CALLBACK)
        except BaseException as error:
            carrier = carrying(error, self._salvaged())
            if carrier is error:
                raise
            raise carrier from (None if isinstance(error, KeyboardInterrupt) else error)

    def _open_ledger(self) -> None:
        self._ledger = Ledger(self.engine, int(self._cohort.runs), self.plan.job.budget)

    def _plan_with_forecast(self, path: Path | None) -> Timer | None:
        """Plan anew with what the checkpoint has learnt, or with a measured width. Returns the timer, if one is due."""
        function, (forecast, used), began = self._function, stored_forecast(path), time.perf_counter()
        if function.seconds is None:
            forecast = Forecast(form=forecast.form)
        elif not used and self.settings.batch_size is None and self.settings.method == Auto():
            with unguarded(), off_mesh():
                width, used = function.measured_width(self.plan, function.seconds)
            forecast = forecast._replace(batch=width)
        since, expected = self._began + time.perf_counter() - began, self.plan.job.budget
        if forecast != Forecast():
            self._plan_for(forecast)
            self._open_ledger()
        return None if function.seconds is None else Timer(function.seconds, used, expected, since)

    def _drive(self, hooks: list[Hook], path: Path | None, timer: Timer | None) -> None:
        """Take the runs to their ends. They set out from the file, and after a change of plan from their records."""
        begun = None
        while True:
            driver = self._function.driver(self._cohort, self.plan)
            like = without_points(driver.shapes)
            saved, savers = Saved(begun or Rows.none(like.record), Rows.none(like)), []
            if path and self._call:
                file = self._call.checkpoint(path, self.settings, self.plan.job, self.engine)
                saved, savers = saved if begun else file.load(like, self._ledger.restore), [Saver(file, timer)]
            try:
                return Loop(driver, self._ledger, saved, [*savers, *hooks]).run()
            except Replan as replan:
                self._plan_for(self._function.forecast._replace(**replan.changes))
                if "form" in replan.changes:
                    self._ledger.reshape_for(self.engine)
                begun = self._ledger.begun()

    def _so_far(self, unfinished: Status, has_aux: bool = True) -> Result:
        with self._own_work():
            return self._answer(self._ledger.read(unfinished), has_aux)

    def _salvaged(self) -> Result:
        try:
            return self._so_far(Status.INTERRUPTED)
        except Exception:  # `fun` may well fail again
            return self._so_far(Status.INTERRUPTED, has_aux=False)

    def _progress_note(self) -> str:
        return f"best {self._ledger.best:.7g}"

    def _answer(self, records: Record, has_aux: bool = True) -> Any:
        """What the call returns, given the records of all runs."""
        function, has_runs = self._function, self._function.runs is not None
        own = records if has_runs else jax.tree.map(lambda leaf: leaf[0, ...], records)
        result = self.engine.result(own, self.settings.region.layout, has_runs)
        result = function.handed_over(result) if function.is_sliced else result
        return dataclasses.replace(result, aux=function.aux(records)) if has_aux and function.has_aux else result


def _in_float64(leaf: Any) -> Any:
    is_narrow = getattr(leaf, "dtype", None) in (np.float16, np.float32, jax.dtypes.bfloat16)
    return (np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf).astype(float) if is_narrow else leaf
