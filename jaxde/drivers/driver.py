"""What takes a cohort's runs forward, a slice at a time."""

import abc
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.drivers.cohort import Cohort
from jaxde.drivers.placement import Placement, default_device
from jaxde.drivers.programs import Program, program_for
from jaxde.engine.engine import State
from jaxde.engine.record import Record
from jaxde.recipes.plan import Plan


class Replan(Exception):
    """The runs keep their records, and begin anew under a forecast with these changes."""

    def __init__(self, **changes: Any) -> None:
        super().__init__()
        self.changes = changes


class Slice(NamedTuple):
    states: State
    record: Record
    trouble: BaseException | None = None
    """What cut the slice short. The states are those of its last finished batch."""


@dataclasses.dataclass
class Usage:
    """What earlier calls have learnt of one optimiser with one function."""

    stepped: int = 0
    """The batches that have gone through Python."""
    is_fused: bool = False
    first_slice: int = 1
    """How many steps were found to be quick."""


class Driver(abc.ABC):
    """Advances cohorts, each known by its first run. `end` is the count at which timed runs should stop."""

    loses_slices = False
    """Whether an error in `fun` takes all of a slice's work with it."""

    def __init__(self, cohort: Cohort, plan: Plan, where: Placement, usage: Usage) -> None:
        self.cohort = cohort
        self.plan = plan
        self.threads = where.threads
        self.backend = where.backend
        self.usage = usage
        self.cohort = self.on_device(cohort)
        self.stride = cohort.engine.batches_per_close
        """Every slice is a multiple of this many batches."""

    @functools.cached_property
    def longest_slice(self) -> float:
        """The batches after which the host must collect the logbooks' pages."""
        page = self.shapes.record.parts["points"]
        if page is None or page.x.shape[1] >= self.cohort.engine.budget:
            return math.inf
        return int(page.x.shape[1] // self.plan.lanes // self.stride * self.stride)

    def on_device(self, tree: Any) -> Any:
        """Move large inputs once rather than with each step, and fetch those that lie on other devices."""
        home = self.cohort.replicated or default_device()
        is_large = lambda leaf: isinstance(leaf, jax.Array) or np.size(leaf) > 4096  # noqa: E731
        return jax.tree.map(lambda leaf: jax.device_put(leaf, home) if is_large(leaf) else leaf, tree)

    def program(self, work: Any, *inputs: Any, **settings: Any) -> Program:
        settings = {"out_shardings": self.cohort.split} | settings
        return program_for(
            work, inputs, mesh=self.cohort.mesh, options=self.backend.compiler_options(self.plan), **settings
        )

    @functools.cached_property
    def _start(self) -> Program:
        return self.program(Cohort.start, self.cohort, np.int32(0), None)

    @functools.cached_property
    def _restart(self) -> Program:
        return self.program(Cohort.start, self.cohort, np.int32(0), self.shapes.record)

    @property
    def shapes(self) -> State:
        """The shapes of a cohort's arrays, without waiting for the compiler."""
        return self._start.out_types[0]

    @abc.abstractmethod
    def programs(self) -> list[Program]:
        """The programs that advance a cohort."""

    def prepare(self, restarts: bool = False) -> None:
        """Compile all programs side by side. `restarts` is whether any run will take up from its record."""
        for program in [self._start, *self.programs(), *([self._restart] if restarts else [])]:
            program.wait()

    def ending_at(self, end: int | None) -> Cohort:
        engine = self.cohort.engine if end is None else dataclasses.replace(self.cohort.engine, end=np.int32(end))
        return dataclasses.replace(self.cohort, engine=engine)

    def start(self, first: int, end: int | None, records: Record | None = None) -> State:
        """Start the cohort whose first run is `first`, afresh or from the runs' `records`."""
        program = self._start if records is None else self._restart
        return program(self.ending_at(end), np.int32(first), records)[0]

    @abc.abstractmethod
    def advance(self, states: State, steps: int, end: int | None) -> Slice:
        """Go on for this many batches, which are a multiple of the stride, or to the end."""
