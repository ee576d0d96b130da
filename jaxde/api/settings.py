"""A solver's checked settings, and what it is told of the function that it will serve."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxde.api.known import KnownPoints, read_known
from jaxde.core.checks import LONGEST_RUN, number_within, optional_count
from jaxde.core.method import Method
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.value import Value
from jaxde.engine.record import Extent, Recorder
from jaxde.inputs.bounds import is_scalar
from jaxde.inputs.region import Region, read_region
from jaxde.objective.values import describe, is_real
from jaxde.recipes.plan import named
from jaxde.stages.rules import Rule
from jaxde.stages.spec import Job, capacity_for

MARKS = ("integer", "log", "categorical")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keywords that shape the search itself. Each recorder checks its own."""

    region: Region
    method: Method
    budget: int
    batch_size: int | None
    patience: int | None
    tolerances: list[float] | None
    """`atol` and `rtol`."""
    target: Any
    is_noisy: bool
    refine: bool
    known: KnownPoints | None

    @staticmethod
    def read(lower: PyTree, upper: PyTree, given: dict[str, Any]) -> "Settings":
        """Check `Solver`'s keywords."""
        region = read_region(lower, upper, **{name: given[name] for name in (*MARKS, "x0", "spread")})
        method, atol, rtol = named(given["algorithm"]), given["atol"], given["rtol"]
        if region.space.labels and not method.takes_labels:
            raise ValueError(
                f"categorical does not work with {type(method).__name__}, which would take the labels as ordered: "
                'use "auto" or "rde". A label with only two values can be marked as an integer'
            )
        budget = optional_count("max_evals", given["max_evals"]) or usual_budget(region)
        if len(region.x0) > budget:
            raise ValueError(f"x0 has {len(region.x0)} points but max_evals is {budget}: raise it, or pass fewer")
        limits = ("atol", atol, 1e38), ("rtol", rtol, 1)
        tolerances = [0.0 if value is None else number_within(name, value, 0, most) for name, value, most in limits]
        return Settings(
            region=region,
            method=method,
            budget=budget,
            batch_size=optional_count("batch_size", given["batch_size"], most=2**20),
            patience=optional_count("patience", given["patience"]),
            tolerances=None if atol is None and rtol is None else tolerances,
            target=_checked_target(given["target"]),
            is_noisy=bool(given["stochastic"]),
            refine=bool(given["refine"]),
            known=read_known(given["known"], region),
        )

    def job(self, like: Value, expected: int, **more: Any) -> Job:
        """The job for values like this one, and for the evaluations that are `expected`.

        `more` are its fields that depend on the function.
        """
        layout, space, _, x0 = self.region
        budget = max(expected, len(x0))
        # Values are ranked in the points' float type, unless the function answers in a wider one.
        is_wide = any(part.dtype == np.float64 and not part.weak_type for part in (like.f, like.ineq, like.eq))
        return Job(
            is_integer=tuple(space.is_integer.tolist()),
            given=len(x0),
            dtype=layout.dtype,
            value_type=np.dtype(np.float64) if is_wide else layout.dtype,
            form=like.form.usable(layout.dim),
            budget=budget,
            capacity=capacity_for(budget, layout.dim),
            labels=space.labels,
            patience=self.patience,
            has_tolerance=self.tolerances is not None,
            is_noisy=self.is_noisy,
            has_spread=space.home is not None,
            **more,
        )

    def target_as(self, value_type: np.dtype) -> Any:
        with np.errstate(over="ignore"):
            return None if self.target is None else self.target.astype(value_type)


def usual_budget(region: Region) -> int:
    return min(10_000 * region.layout.dim, LONGEST_RUN - 1)


def _checked_target(target: Any) -> Any:
    if target is None:
        return None
    if isinstance(target, bool) or not is_scalar(target) or not is_real(target):
        raise TypeError(f"target is {describe(target)}: pass one real number")
    if not is_traced(target) and np.isnan(target):
        raise ValueError("target is NaN: pass a number, or None for no target")
    return target if is_traced(target) else np.asarray(target, float)


@dataclasses.dataclass(kw_only=True)
class Source(abc.ABC):
    """Where a solver's values come from: the user's own loop, or a function that `minimize` evaluates."""

    runs: int | None = None
    has_keys: bool = False
    """Whether the function takes a key even without `stochastic`, so that its least sample is the result."""
    recorders: tuple[Callable[[Extent], Recorder], ...] = ()
    rules: tuple[Rule, ...] = ()
    """Parts besides those that keywords ask for."""
    is_sliced: bool = False
    """Whether the host looks at the records from time to time."""

    @abc.abstractmethod
    def job(self, settings: Settings) -> Job: ...
