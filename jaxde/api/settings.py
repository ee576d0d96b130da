"""The one set of checked settings behind `minimize` and `Solver`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxde.api.known import read_known
from jaxde.checkpoints.digests import digest
from jaxde.core.checks import LARGEST_COUNT, check_args, number_within, whole_number
from jaxde.core.context import inside_transformation, unguarded
from jaxde.core.method import Method
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.result import Status
from jaxde.core.value import Form, Value
from jaxde.engine import footprint
from jaxde.engine.engine import Engine
from jaxde.engine.logbook import BATCHES_OF_A_PAGE, rows_for
from jaxde.engine.record import EstimateRecorder, Recorder, history_marks
from jaxde.inputs.bounds import is_scalar
from jaxde.inputs.region import read_region
from jaxde.objective.values import describe, is_real
from jaxde.recipes.plan import Plan, named, plan_for
from jaxde.stages.spec import Job, capacity_for

AS_SAMPLED: Any = object()
"""A value of `stochastic` for studies: `fun` gets its keys, but the least sample is the result, as in the papers."""
_UNLIMITED = LARGEST_COUNT - 2**24  # leaves room for a batch beyond it


def _optional(name: str, value: Any, **limits: int) -> int | None:
    return None if value is None else whole_number(name, value, **limits)


class Settings:
    """The arguments of `minimize` that shape a search, each checked. `Solver` takes some of them."""

    @unguarded()
    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        *,
        args: Sequence[Any] = (),
        key: Any = 0,
        runs: int | None = None,
        algorithm: str | Method = "auto",
        max_evals: float | None = None,
        x0: PyTree = None,
        target: Any = None,
        patience: float | None = None,
        history: int = 0,
        integer: PyTree = None,
        refine: bool = False,
        stochastic: bool = False,
        chunk_size: int | None = None,
        devices: Sequence[Any] | None = None,
        max_time: float | None = None,
        batch_size: int | None = None,
        log: PyTree = None,
        spread: PyTree = None,
        has_aux: bool = False,
        categorical: PyTree = None,
        atol: float | None = None,
        rtol: float | None = None,
        minima: int | None = None,
        keep_points: bool = False,
        known: Any = None,
        history_x: bool = True,
        takes_type_of_x0: bool = True,
    ) -> None:
        """Studies need no `History.x`, and save its cost by `history_x=False`.

        `takes_type_of_x0` is whether scalar bounds do, as they take its structure.
        """
        self.tolerances = _checked_tolerances(atol, rtol, stochastic)
        if refine and stochastic:
            raise ValueError("refine=True compares values exactly, which stochastic=True defeats: leave one out")
        check_args(args)
        self.args, self.key, self.devices, self.refine, self.has_aux = args, key, devices, refine, has_aux
        self.has_keys, self.is_noisy = bool(stochastic), bool(stochastic) and stochastic is not AS_SAMPLED
        self.has_runs, self.runs = runs is not None, _optional("runs", runs) or 1
        self.chunk_size, self.patience = _optional("chunk_size", chunk_size), _optional("patience", patience)
        self.batch_size = _optional("batch_size", batch_size, most=2**20)
        self.max_time = None if max_time is None else number_within("max_time", max_time, 0.001, 1e9)
        self.region = read_region(lower, upper, integer, log, x0, spread, categorical, takes_type_of_x0)
        self.method, self.target = named(algorithm), _checked_target(target)
        if self.region.space.labels and not self.method.takes_labels:
            raise ValueError(
                f"categorical does not work with {type(self.method).__name__}, which would take the labels as ordered: "
                'use "auto" or "rde". A label with only two values can be marked as an integer'
            )
        self.usual_budget = _optional("max_evals", max_evals) or min(10_000 * self.region.layout.dim, _UNLIMITED)
        is_open = max_time is not None and max_evals is None
        self.budget = _UNLIMITED if is_open else self.usual_budget
        self.history = whole_number("history", history, least=0, most=self.budget)
        if self.history and is_open:
            raise ValueError("history is taken at shares of max_evals, which max_time alone leaves open: pass both")
        if len(self.region.x0) > self.budget:
            raise ValueError(
                f"x0 has {len(self.region.x0)} points but max_evals is {self.budget}: raise it, or pass fewer"
            )
        self.minima, self.keep_points, self._history_x = _optional("minima", minima, most=10**5), keep_points, history_x
        if keep_points not in (False, True):
            raise TypeError(f"keep_points={keep_points!r} is not a boolean: pass True to keep every point")
        if keep_points and is_open:
            raise ValueError("keep_points needs room for max_evals points, which max_time alone leaves open: pass both")
        if known is not None and stochastic:
            raise ValueError(
                "known takes its values for exact, which with stochastic=True they are not: pass x0 instead"
            )
        self.known = read_known(known, self.region)
        if self.minima:
            self._check_minima()

    def _check_minima(self) -> None:
        space, stops = self.region.space, "would stop the search before it has looked elsewhere"
        for is_given, name, reason in (
            (self.has_keys, "stochastic=True", "hides the small rises that tell one minimum from another"),
            (space.integer is not None, "integer or categorical", "leaves no slopes to follow into a basin"),
            (space.home is not None, "spread", "leaves it no box to survey"),
            (self.target is not None, "target", stops),
            (self.patience is not None, "patience", stops),
            (self.tolerances is not None, "atol or rtol", stops),
        ):
            if is_given:
                raise ValueError(f"minima does not work with {name}, which {reason}: leave one out")

    def value_type(self, like: Value) -> np.dtype:
        """The points' float type, unless the objective answers in a wider one."""
        is_wide = any(part.dtype == np.float64 and not part.weak_type for part in (like.f, like.ineq, like.eq))
        return np.dtype(np.float64) if is_wide else self.region.layout.dtype

    def stored_numbers(self, value_type: np.dtype) -> dict[str, Any]:
        """What a checkpoint keeps of the settings that are arrays."""
        layout, space, nearest, x0 = self.region
        for inner, near in zip(jax.tree.leaves(space.box), jax.tree.leaves(nearest), strict=True):
            x0 = np.where((x0 == inner) & (inner != near), near, x0)  # type: ignore[assignment]  # as format 1 knows it
        return {
            "bounds": digest(nearest),
            "float type": f"{layout.dtype} {value_type}",
            "integer": digest(space.is_integer),
            "log": space.log and digest(space.log),
            "categorical": space.labels and digest(space.labels),
            "spread": space.home and digest(space.home),
            "x0": digest(x0),
            "target": digest(self._target_as(value_type)),
            "known": self.known and digest(self.known),
        }

    def _target_as(self, value_type: np.dtype) -> Any:
        with np.errstate(over="ignore"):
            return None if self.target is None else self.target.astype(value_type)

    def plan(self, form: Form, value_type: np.dtype, lockstep: bool, expected: int | None = None, **more: Any) -> Plan:
        """Plan for values of this form, and under a time limit for the evaluations that are `expected`.

        `more` are fields of the job that depend on the kind of function.
        """
        layout, space, _, x0 = self.region
        budget = max(min(expected or self.usual_budget, self.usual_budget), len(x0))
        job = Job(
            is_integer=tuple(space.is_integer.tolist()),
            given=len(x0),
            dtype=layout.dtype,
            value_type=value_type,
            form=form.usable(layout.dim),
            lockstep=lockstep,
            batch=self.batch_size,
            budget=budget,
            capacity=capacity_for(budget, layout.dim),
            labels=space.labels,
            patience=self.patience,
            has_tolerance=self.tolerances is not None,
            is_noisy=self.is_noisy,
            has_spread=space.home is not None,
            minima=self.minima or 0,
        )
        return plan_for(self.method, dataclasses.replace(job, **more))

    def engine(self, plan: Plan) -> Engine:
        job, (_, space, _, x0), recorder = plan.job, self.region, self._recorder(plan)
        fixed = job.spec, plan.lanes, plan.needs.jacobian_cost, self.has_keys
        known = None if self.known is None else self.known.for_search(job, self.region)
        return Engine(
            space, x0 if len(x0) else None, recorder, plan.stage, *fixed, self.method.is_within_ranges(), known
        )

    def _recorder(self, plan: Plan) -> Recorder:
        job, cost, points = plan.job, plan.needs.jacobian_cost, self.budget if self.keep_points else 0
        footprint.check_results(job, self.runs, self.history, points, job.minima)
        page = points if inside_transformation() else min(points, BATCHES_OF_A_PAGE * plan.lanes)
        early_status = Status.MAX_TIME if self.max_time is not None and self.patience is None else Status.PATIENCE
        early_status = early_status if self.tolerances is None else Status.CONVERGED
        tolerances = None if self.tolerances is None else np.array(self.tolerances, job.value_type)
        marks, marks_per_batch = None, 1
        if self.history:
            marks = history_marks(self.history, self.budget)
            while marks_per_batch * (self.budget // self.history) <= plan.lanes * max(cost, 1):
                marks_per_batch *= 4  # so that few budgets differ in it
        return (EstimateRecorder if self.is_noisy else Recorder)(
            target=self._target_as(job.value_type),
            budget=np.int32(self.budget),
            end=np.int32(self.budget),
            early_status=np.int32(early_status),
            patience=np.int32(self.patience or LARGEST_COUNT),
            tolerances=tolerances,
            marks=marks,
            marks_per_batch=marks_per_batch,
            keeps_history_x=self._history_x and footprint.keeps_history_x(job, self.runs, self.history),
            logbook_rows=page and rows_for(page),
            minima=job.minima,
        )


def _checked_target(target: Any) -> Any:
    if target is None:
        return None
    if isinstance(target, bool) or not is_scalar(target) or not is_real(target):
        raise TypeError(f"target is {describe(target)}: pass one real number")
    if not is_traced(target) and np.isnan(target):
        raise ValueError("target is NaN: pass a number, or None for no target")
    return target if is_traced(target) else np.asarray(target, float)


def _checked_tolerances(atol: Any, rtol: Any, stochastic: bool) -> list[float] | None:
    if atol is None and rtol is None:
        return None
    if stochastic:
        raise ValueError(
            "atol and rtol compare values exactly, which stochastic=True defeats: stop by patience instead"
        )
    return [
        0.0 if atol is None else number_within("atol", atol, 0, 1e38),
        0.0 if rtol is None else number_within("rtol", rtol, 0, 1),
    ]
