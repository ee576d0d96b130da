"""From a request to its result, whatever kind of function it has."""

import abc
import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.algorithms.recipes import named
from jaxde.core.checks import number_within, whole_number
from jaxde.core.context import off_mesh, unguarded, with_these_settings
from jaxde.core.pytree import PyTree
from jaxde.core.result import Result, Status, carrying
from jaxde.core.value import Value
from jaxde.many_runs.checkpoint import Checkpoint, Function, read_path, stored_plan
from jaxde.many_runs.ledger import Ledger
from jaxde.many_runs.plan import Plan, Replan
from jaxde.many_runs.recognition import digest
from jaxde.many_runs.request import AS_SAMPLED, Request
from jaxde.many_runs.runner import Runner
from jaxde.many_runs.saved import Rows, Saved
from jaxde.many_runs.session import Session
from jaxde.many_runs.timer import Timer
from jaxde.one_run import footprint
from jaxde.one_run.engine import Engine
from jaxde.one_run.record import Record
from jaxde.one_run.settings import build_engine
from jaxde.user_problem.digests import digest_of_args
from jaxde.user_problem.keys import key_words
from jaxde.user_problem.region import read_region

# To the default device or the caller's mesh, committed to neither. Several times quicker than `device_put`.
_to_device = jax.jit(lambda tree: tree)


class Search(abc.ABC):
    """A request that has been checked and planned."""

    engine: Engine
    """For the latest plan."""

    def __init__(self, request: Request) -> None:
        self._setting_up_since = time.perf_counter()
        if request.refine and request.stochastic:
            raise ValueError("refine=True compares values exactly, which stochastic=True defeats: leave one out")
        if not isinstance(request.args, tuple | list):
            raise TypeError(f"args is a {type(request.args).__name__}: pass a tuple, such as args=(data,)")
        self.request, self.runs = request, 1 if request.runs is None else whole_number("runs", request.runs)
        self.chunk_size = None if request.chunk_size is None else whole_number("chunk_size", request.chunk_size)
        self.max_time = None if request.max_time is None else number_within("max_time", request.max_time, 0.001, 1e9)
        with unguarded(), self.own_device():
            self.key = key_words(request.key)
            self.region = read_region(
                request.lower, request.upper, request.integer, request.log, request.x0, request.spread
            )

    @abc.abstractmethod
    def planned(self, plan: Plan) -> Engine: ...

    @abc.abstractmethod
    def running(self) -> contextlib.AbstractContextManager[Callable[[], Runner]]:
        """While `fun` can be called. It gives the maker of a runner for the latest plan."""

    @abc.abstractmethod
    def function(self, runner: Any) -> Function: ...

    @abc.abstractmethod
    def aux(self, records: Record) -> PyTree:
        """At the runs' best points."""

    @property
    @abc.abstractmethod
    def own_settings(self) -> dict[str, Any]:
        """What else a checkpoint must agree on."""

    def engine_for(self, plan: Plan, like: Value, batch_size: int | None, **circumstances: Any) -> Engine:
        request = self.request
        return build_engine(
            self.region,
            like,
            algorithm=request.algorithm,
            max_evals=request.max_evals,
            target=request.target,
            patience=request.patience,
            history=request.history,
            batch_size=batch_size,
            expected=plan.expected,
            is_noisy=bool(request.stochastic) and request.stochastic is not AS_SAMPLED,
            is_timed=self.max_time is not None,
            **circumstances,
        )

    def own_device(self) -> contextlib.AbstractContextManager[Any]:
        """A context for jaxde's own work, where that should not be on JAX's default device."""
        return contextlib.nullcontext()

    def check_memory(self, runs_at_once: int, device: Any) -> None:
        footprint.check_results(self.engine, self.runs)
        footprint.check_states(self.engine, named(self.request.algorithm).population, runs_at_once, device)

    def compile(self) -> None:  # noqa: B027
        """What `run` would otherwise wait for, if that can be done ahead."""

    def run(
        self,
        progress: bool = False,
        callback: Callable[[Result], object] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Result:
        path = None if checkpoint is None else read_path(checkpoint)
        plan, seconds = stored_plan(path) if path else (Plan(), 0.0)
        timer = None if self.max_time is None else Timer(self.max_time, seconds, self.engine.task.budget)
        plan = plan if timer else plan._replace(expected=None)
        with unguarded():
            self.engine = self.engine if plan == Plan() else self.planned(plan)
        self._ledger = Ledger(self.engine, self.runs)
        should_stop = callback and with_these_settings(lambda: bool(callback(self._so_far(Status.RUNNING))))
        try:
            with self.running() as make_runner, unguarded(), off_mesh(), self.own_device():
                begun = None
                while True:
                    try:
                        self._session(make_runner(), plan, begun, path, timer).run(progress, should_stop)
                        break
                    except Replan as replan:
                        plan = plan._replace(**replan.changes)  # type: ignore[arg-type]
                        begun = self._replanned(plan)
            return self._so_far(Status.CALLBACK)
        except BaseException as error:
            carrier = carrying(error, self._salvaged())
            if carrier is error:
                raise
            raise carrier from (None if isinstance(error, KeyboardInterrupt) else error)

    def _session(
        self, runner: Runner, plan: Plan, begun: Rows | None, path: Path | None, timer: Timer | None
    ) -> Session:
        """It takes up from the records `begun` under an earlier plan, or else from the file."""
        method = None if self.request.algorithm == "auto" else named(self.request.algorithm)
        file = None
        if path is not None:
            file = Checkpoint(path, self.engine, self._settings, method, self.function(runner), plan.form, timer)
        saved = None if begun is None else Saved(begun, Rows.none(runner.shapes))
        if file and not saved:
            saved = file.load(runner.shapes)
            self._ledger.write(saved.all_records)
        session = Session(runner, self._ledger, saved, file, timer)
        if timer:
            timer.charge_setting_up(time.perf_counter() - self._setting_up_since)
        return session

    def _replanned(self, plan: Plan) -> Rows:
        """The records to begin anew from. Values change their form only while every evaluation has failed."""
        self._setting_up_since = time.perf_counter()
        begun, constraints, self.engine = self._ledger.begun(), self.engine.task.constraints, self.planned(plan)
        if self.engine.task.constraints != constraints:
            self._ledger = Ledger(self.engine, self.runs)
            blank = Rows(np.arange(self.runs), self._ledger.read()).at(begun.numbers).tree
            begun = begun._replace(tree=begun.tree._replace(best=blank.best, history=blank.history, first=blank.first))
            self._ledger.write(begun)
        return begun

    @functools.cached_property
    def _args_digest(self) -> str:
        """Taken once, as `fun` may change its `args`."""
        return digest_of_args(self.request.args)

    @property
    def _settings(self) -> dict[str, Any]:
        engine, request, nearest = self.engine, self.request, self.region.nearest
        x0 = np.asarray(self.region.x0)
        for inner, near in zip(jax.tree.leaves(engine.space.box), jax.tree.leaves(nearest), strict=True):
            x0 = np.where((x0 == inner) & (inner != near), near, x0)  # as it was typed, which is how format 1 knows it
        return self.own_settings | {
            "args": self._args_digest,
            "bounds": digest(nearest),
            "float type": f"{engine.layout.dtype} {engine.task.value_type}",
            "integer": digest(engine.space.whole),
            "log": engine.space.log and digest(engine.space.log),
            "spread": engine.space.home and digest(engine.space.home),
            "algorithm": "auto" if request.algorithm == "auto" else repr(named(request.algorithm)),
            "max_evals": engine.recorder.budget,
            "refine": engine.stage.slopes is not None,
            "runs": self.runs,
            "key": digest(self.key),
            "x0": digest(x0),
            "target": digest(engine.recorder.target),
            "patience": engine.task.patience,
            "history": engine.recorder.history,
            "stochastic": bool(request.stochastic),
            "number of constraints": engine.task.constraints,
        }

    def _so_far(self, unfinished: Status, has_aux: bool = True) -> Result:
        with unguarded(), self.own_device():
            records = self._ledger.read(unfinished)
            result = _to_device(self.result(records))
            return self.with_aux(result, records) if has_aux else result

    def _salvaged(self) -> Result:
        try:
            return self._so_far(Status.INTERRUPTED)
        except Exception:  # `fun` may well fail again
            return self._so_far(Status.INTERRUPTED, has_aux=False)

    def result(self, records: Record) -> Result:
        has_runs = self.request.runs is not None
        records = records if has_runs else jax.tree.map(lambda leaf: leaf[0, ...], records)
        return self.engine.recorder.result(records, self.engine.layout, has_runs)

    def with_aux(self, result: Result, records: Record) -> Result:
        return dataclasses.replace(result, aux=self.aux(records)) if self.request.has_aux else result
