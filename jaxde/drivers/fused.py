"""The optimiser and the objective in one compiled loop, for a caller's `jit` and for long jobs."""

import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxde.drivers.cohort import Cohort, spread
from jaxde.drivers.driver import Driver, Slice, Usage
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.placement import Placement
from jaxde.drivers.programs import Program
from jaxde.engine.engine import State
from jaxde.engine.record import Record
from jaxde.recipes.plan import Plan


def slice_(
    cohort: Cohort, evaluation: Evaluation, steps: Array, states: State, *, advance: Callable[..., State], block: int
) -> tuple[State, Record]:
    """Go on for this many batches, or to the end, by a backend's `advance` on each device."""
    states = spread(cohort.mesh, lambda shared, own: advance(*shared, own, block), (cohort, evaluation, steps), states)
    return states, states.record


class FusedDriver(Driver):
    """A whole slice is one program."""

    def __init__(self, cohort: Cohort, plan: Plan, where: Placement, usage: Usage, evaluation: Evaluation) -> None:
        super().__init__(cohort, plan, where, usage)
        self._evaluation, self.loses_slices = self.on_device(evaluation), evaluation.objective.calls_host
        self._block = self.backend.block(plan, cohort.engine, evaluation.objective)
        self.stride *= self._block

    @functools.cached_property
    def _slice(self) -> Program:
        cohort, fixed = self.cohort, {"advance": self.backend.advance, "block": self._block}
        inputs = (cohort, self._evaluation, np.int32(0), self.shapes)
        placed = cohort.mesh and (cohort.split, cohort.replicated)
        return self.program(slice_, *inputs, evaluates=True, donates_last=True, out_shardings=placed, **fixed)

    def programs(self) -> list[Program]:
        return [self._slice]

    def advance(self, states: State, steps: int, end: int | None) -> Slice:
        return Slice(*self._slice(self.ending_at(end), self._evaluation, np.int32(steps), states))
