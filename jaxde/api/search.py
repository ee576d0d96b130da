"""One call of `minimize`: planning it, running it and making its result, whatever kind of function it has."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.api.functions import HostFunction, JaxFunction
from jaxde.api.settings import Settings
from jaxde.checkpoints.checkpoint import Checkpoint, Forecast, read_path, stored_forecast
from jaxde.checkpoints.digests import digest, digest_of_args
from jaxde.checkpoints.saved import Rows, Saved
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.context import inside_transformation, off_mesh, unguarded, with_these_settings
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import PyTree
from jaxde.core.result import Result, Status, carrying
from jaxde.drivers.cohort import Cohort
from jaxde.drivers.driver import Replan
from jaxde.drivers.ledger import Ledger
from jaxde.drivers.loop import Loop
from jaxde.drivers.timer import Timer
from jaxde.engine import footprint
from jaxde.engine.record import Record
from jaxde.engine.results import result_of
from jaxde.inputs.keys import key_words
from jaxde.recipes.auto import Auto
from jaxde.recipes.plan import named


class Search:
    """A call of `minimize` that has been checked and planned."""

    def __init__(
        self, fun: Callable[..., Any], lower: PyTree, upper: PyTree, is_saved: bool = False, **keywords: Any
    ) -> None:
        """`is_saved` is whether it will be run with a checkpoint. The keywords are those of `Settings`."""
        self._setting_up_since = time.perf_counter()
        if is_saved:  # before `fun` is first called, so that what it changes then is known for its state
            own = fun.fun if isinstance(fun, OnHost) else fun
            self._code = UserCode(fun=own, args=keywords.get("args", ()), algorithm=type(named(keywords["algorithm"])))
        kind = HostFunction if isinstance(fun, OnHost) and not inside_transformation() else JaxFunction
        self._function = kind(fun, functools.partial(Settings, lower, upper, **keywords))  # type: ignore[arg-type]
        self.settings = settings = self._function.settings
        with self._own_work():
            self._key = key_words(settings.key)
            self._plan_for(Forecast())
        self._check_memory(pauses=False)
        if self._cohort.spans_hosts and settings.max_time is not None:
            raise ValueError(
                "max_time does not span hosts, whose clocks differ: give each host its own key and devices"
            )

    @contextlib.contextmanager
    def _own_work(self) -> Iterator[None]:
        with unguarded(), self._function.own_settings():
            yield

    def _check_memory(self, pauses: bool) -> None:
        """If the runs pause for a callback, all of them are under way at once."""
        (size, threads, _, mesh), device = self._function.where, self._function.device
        memories = mesh.size if mesh and device and device.platform != "cpu" else 1
        paused = max(self.settings.runs - size * threads, 0) if pauses else 0
        with self._own_work():
            footprint.check_states(
                self.engine, self.settings.method.population, size * threads // memories, device, paused
            )

    def _plan_for(self, forecast: Forecast) -> None:
        self._forecast, self.plan = forecast, self._function.plan(forecast)
        self.engine, (size, _, _, mesh) = self.settings.engine(self.plan), self._function.where
        self._cohort = Cohort(self.engine, self._key, np.int32(self.settings.runs), size, mesh)

    def in_callers_program(self) -> Result:
        assert isinstance(self._function, JaxFunction)
        with unguarded():
            records = self._function.optimum(self._cohort, self.plan)
            return self._with_aux(self._result(records), records)

    def compile(self) -> None:
        """Do ahead what `run` would wait for. A host function's workers are not started for it."""
        if isinstance(self._function, JaxFunction):
            with self._function.running(), unguarded(), off_mesh():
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
        self._ledger = Ledger(self.engine, self.settings.runs)
        should_stop = callback and with_these_settings(lambda: bool(callback(self._so_far(Status.RUNNING))))
        try:
            timer = self._plan_with_forecast(path)
            with self._function.running(), self._own_work(), off_mesh():
                begun = None
                while True:
                    try:
                        self._loop(begun, path, timer).run(progress, should_stop)
                        break
                    except Replan as replan:
                        begun = self._replanned(self._forecast._replace(**replan.changes))
            return self._so_far(Status.CALLBACK)
        except BaseException as error:
            carrier = carrying(error, self._salvaged())
            if carrier is error:
                raise
            raise carrier from (None if isinstance(error, KeyboardInterrupt) else error)

    def _plan_with_forecast(self, path: Path | None) -> Timer | None:
        """Plan anew with what the checkpoint has learnt, or with a measured width. Returns the timer for `max_time`."""
        settings, (forecast, seconds) = self.settings, stored_forecast(path)
        if settings.max_time is None:
            forecast = Forecast(form=forecast.form)
        elif not seconds and settings.batch_size is None and settings.method == Auto():
            width, seconds = self.measured_width(settings.max_time)
            forecast = forecast._replace(batch=width)
        timer = None if settings.max_time is None else Timer(settings.max_time, seconds, self.plan.job.budget)
        if forecast != Forecast():
            with self._own_work():
                self._plan_for(forecast)
            self._ledger = Ledger(self.engine, settings.runs)
        return timer

    def measured_width(self, max_time: float) -> tuple[int | None, float]:
        """A batch size that suits the objective and `max_time`, and the seconds that it took to measure that."""
        if not isinstance(self._function, JaxFunction):
            return None, 0.0
        began = time.perf_counter()
        with unguarded(), off_mesh():
            found = self._function.measured_width(self.plan, max_time)
        self._setting_up_since += time.perf_counter() - began
        return found

    def _loop(self, begun: Rows | None, path: Path | None, timer: Timer | None) -> Loop:
        """A loop that takes up from the records `begun` under an earlier plan, or else from the file."""
        driver, file = self._function.driver(self._cohort, self.plan), None if path is None else self._checkpoint(path)
        like = driver.shapes.without_points()
        saved = None if begun is None else Saved(begun, Rows.none(like))
        if file and not saved:
            saved, points = file.load(like)
            if points is not None:
                self._ledger.restore_points(points)
            self._ledger.write(saved.all_records)
            file.check_function(saved.all_records)  # now, so that its error has the stored result
        loop = Loop(driver, self._ledger, saved, file, timer)
        if timer:
            timer.charge_setting_up(time.perf_counter() - self._setting_up_since)
        return loop

    def _replanned(self, forecast: Forecast) -> Rows:
        """The records to begin anew from. Values change their form only while every evaluation has failed."""
        self._setting_up_since, runs = time.perf_counter(), self.settings.runs
        begun, constraints = self._ledger.begun(), self.engine.spec.constraints
        self._plan_for(forecast)
        if self.engine.spec.constraints != constraints:
            points, self._ledger = self._ledger.read().logbook, Ledger(self.engine, runs)
            blank = Rows(np.arange(runs), self._ledger.read()).at(begun.numbers).tree
            fitnesses = {name: getattr(blank, name) for name in ("best", "history", "first", "last_gain")}
            if points is not None:
                fitnesses["logbook"] = begun.tree.logbook._replace(fitness=blank.logbook.fitness)
                failed = blank.logbook.fitness.map(lambda like: np.full(points.x.shape[:2], np.inf, like.dtype))
                self._ledger.restore_points(points._replace(fitness=failed))
            begun = begun._replace(tree=begun.tree._replace(**fitnesses))
            self._ledger.write(begun)
        return begun

    @functools.cached_property
    def _args_digest(self) -> str:
        """A digest of `args`, taken once, as `fun` may change them."""
        return digest_of_args(self.settings.args)

    def _checkpoint(self, path: Path) -> Checkpoint:
        settings, job = self.settings, self.plan.job
        method = None if settings.method == Auto() else settings.method
        same = self._function.stored_settings | settings.stored_numbers(job.value_type)
        same |= {
            "args": self._args_digest,
            "atol and rtol": settings.tolerances,
            "algorithm": "auto" if method is None else repr(method),
            "max_evals": settings.budget,
            "refine": self.engine.jacobian_cost > 0,
            "runs": settings.runs,
            "key": digest(self._key),
            "patience": settings.patience,
            "history": settings.history,
            "stochastic": settings.has_keys,
            "number of constraints": job.constraints,
            "minima": settings.minima,
            "keep_points": settings.keep_points or None,
        }
        plan = {"budget": job.budget, "batch": job.batch, "form": self._forecast.form, "max_time": settings.max_time}
        fingerprint = self._function.fingerprint(self.engine, self._code)
        return Checkpoint(path, self.engine, same, method, fingerprint, plan, self._function.numbers_in_float32)

    def _so_far(self, unfinished: Status, has_aux: bool = True) -> Result:
        with self._own_work():
            records = self._ledger.read(unfinished)
            result = self._function.handed_over(self._result(records))
            return self._with_aux(result, records) if has_aux else result

    def _salvaged(self) -> Result:
        try:
            return self._so_far(Status.INTERRUPTED)
        except Exception:  # `fun` may well fail again
            return self._so_far(Status.INTERRUPTED, has_aux=False)

    def _result(self, records: Record) -> Result:
        records = records if self.settings.has_runs else jax.tree.map(lambda leaf: leaf[0, ...], records)
        return result_of(records, self.engine, self.settings.region.layout, self.settings.has_runs)

    def _with_aux(self, result: Result, records: Record) -> Result:
        return dataclasses.replace(result, aux=self._function.aux(records)) if self.settings.has_aux else result
