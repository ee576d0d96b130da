"""What takes a cohort's runs forward, a slice at a time."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.programs import Programs, programs_for, shapes_of
from jaxde.one_run import backend
from jaxde.one_run.engine import Engine, State
from jaxde.one_run.record import Record

_LONGEST_FIRST_SLICE = 1024


class Slice(NamedTuple):
    states: State
    record: Record
    compiling: float = 0
    """The seconds that went to it."""
    trouble: BaseException | None = None
    """What cut the slice short. The states are those of its last finished batch."""


class Runner(abc.ABC):
    """A cohort goes by the number of its first run. `end` is where timed runs should stop, and otherwise None."""

    engine: Engine
    size: int
    """The runs in a cohort."""
    threads = 0
    """That may each advance one. With 0, only the caller's own may."""
    fewest_steps = 1
    first_slice = 1
    spans_hosts = False
    loses_slices = False
    """Whether an error in `fun` takes all of a slice's work with it."""

    @property
    @abc.abstractmethod
    def shapes(self) -> State:
        """Of a cohort's arrays, without waiting for the compiler."""

    @abc.abstractmethod
    def prepare(self) -> None:
        """Compile."""

    @abc.abstractmethod
    def start(self, first: int, end: int | None, records: Record | None = None) -> State:
        """Given their `records`, the runs take up from there."""

    @abc.abstractmethod
    def advance(self, states: State, steps: int, end: int | None) -> Slice: ...

    def note_quick_slice(self, steps: int) -> None:  # noqa: B027
        """For a later call to begin with."""


_start_from = jax.jit(Cohort.start)


class CompiledRunner(Runner):
    """A whole slice is one compiled program, the objective included."""

    def __init__(self, cohort: Cohort, threads: int) -> None:
        self.cohort, self.engine, self.size, self.threads = _on_device(cohort), cohort.engine, cohort.size, threads
        self.fewest_steps, self.spans_hosts = cohort.fewest_steps, cohort.spans_hosts
        self.loses_slices = cohort.objective.calls_host

    @property
    def shapes(self) -> State:
        return self._programs.shapes if "_programs" in vars(self) else shapes_of(self.cohort)

    @functools.cached_property
    def _programs(self) -> Programs:
        return programs_for(self.cohort)

    def prepare(self) -> None:
        earlier = self._programs.first_slice
        self.first_slice = 1 if self.loses_slices or self.engine.task.is_timed else earlier
        if self.engine.task.is_timed:  # a program's first run is slow, which would pass for the speed of the search
            jax.block_until_ready(self.advance(self.start(0, None), 0, None).record)

    def _ending_at(self, end: int | None) -> Cohort:
        return (
            self.cohort if end is None else dataclasses.replace(self.cohort, engine=self.cohort.engine.ending_at(end))
        )

    def start(self, first: int, end: int | None, records: Record | None = None) -> State:
        if records is not None:
            return _start_from(self._ending_at(end), first, records)
        return self._programs.start(self._ending_at(end), np.int32(first))

    def advance(self, states: State, steps: int, end: int | None) -> Slice:
        return Slice(*self._programs.advance(self._ending_at(end), states, np.int32(steps)))

    def note_quick_slice(self, steps: int) -> None:
        # Capped, as new `args` may make each step far slower.
        self._programs.first_slice = min(steps, _LONGEST_FIRST_SLICE)


def _on_device(cohort: Cohort) -> Cohort:
    """Move large inputs once rather than with each slice, and fetch those that lie on other devices."""
    home = backend.default_device() if cohort.mesh is None else cohort.whole

    def move(leaf: Any) -> Any:
        return jax.device_put(leaf, home) if isinstance(leaf, jax.Array) or np.size(leaf) > 4096 else leaf

    return jax.tree.map(move, cohort)
