"""The optimiser and the objective in one compiled loop, for a caller's `jit` and for long jobs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.drivers.cohort import Cohort, spread
from jaxde.drivers.driver import Driver, Slice, Usage
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.programs import Program
from jaxde.engine.engine import Engine, State
from jaxde.engine.record import Record
from jaxde.recipes.plan import Plan
from jaxde.stages.stage import Proposal
from jaxde_kernels.chunks import one_by_one
from jaxde_kernels.lanes import any_lane, varying_like


def advance(cohort: Cohort, evaluation: Evaluation, states: State, steps: Array, block: int = 1) -> State:
    """Go on for so many batches, or to the end. In lockstep, it asks whether to go on after every `block` rounds."""

    def on_device(shared: tuple[Cohort, Evaluation, Array], states: State) -> State:
        if cohort.engine.spec.lockstep:
            return _advance_together(*shared, states, block)
        return one_by_one(functools.partial(_advance_alone, *shared), states)

    return spread(cohort.mesh, on_device, (cohort, evaluation, steps), states)


def _goes_on(carry: tuple[Any, ...]) -> Array:
    states, *_, steps_left = carry
    return any_lane(jnp.any(states.record.running)) & (steps_left > 0)


def _advance_alone(cohort: Cohort, evaluation: Evaluation, steps: Array, state: State) -> State:
    def step(carry: tuple[State, Proposal, Array]) -> tuple[State, Proposal, Array]:
        state, proposal, steps_left = carry
        state, proposal = cohort.step(state, proposal, evaluation(proposal))
        return state, varying_like(lambda: state.record.running, proposal), steps_left - 1

    nothing = cohort.engine.as_planned(Engine.no_proposal, cohort.engine, state)
    return lax.while_loop(_goes_on, step, (state, nothing, steps + 1))[0]


def _advance_together(cohort: Cohort, evaluation: Evaluation, steps: Array, states: State, block: int) -> State:
    """Asking whether to go on makes an accelerator wait for the host, so the inner loops have fixed lengths."""
    engine, batches = cohort.engine, cohort.engine.batches_per_close

    def batch(_: Any, states: State) -> State:
        proposals = jax.vmap(engine.ask)(states)
        return jax.vmap(functools.partial(cohort.tell, closes=batches == 1))(states, proposals, evaluation(proposals))

    def generation(_: Any, states: State) -> State:
        return jax.vmap(engine.close)(lax.fori_loop(0, batches, batch, states))

    def rounds(carry: tuple[State, Array]) -> tuple[State, Array]:
        return lax.fori_loop(0, block, batch if batches == 1 else generation, carry[0]), carry[1] - block * batches

    return lax.while_loop(_goes_on, rounds, (states, steps))[0]


def _slice(cohort: Cohort, evaluation: Evaluation, steps: Array, states: State) -> tuple[State, Record]:
    states = advance(cohort, evaluation, states, steps)
    return states, states.record


class FusedDriver(Driver):
    """A whole slice is one program."""

    def __init__(self, cohort: Cohort, plan: Plan, threads: int, usage: Usage, evaluation: Evaluation) -> None:
        super().__init__(cohort, plan, threads, usage)
        self._evaluation, self.loses_slices = self.on_device(evaluation), evaluation.objective.calls_host

    @functools.cached_property
    def _slice(self) -> Program:
        cohort = self.cohort
        inputs = cohort, self._evaluation, np.int32(0), self.shapes
        placed = cohort.mesh and (cohort.split, cohort.replicated)
        return self.program(_slice, *inputs, donates_last=True, out_shardings=placed)

    def programs(self) -> list[Program]:
        return [self._slice]

    def advance(self, states: State, steps: int, end: int | None) -> Slice:
        return Slice(*self._slice(self.ending_at(end), self._evaluation, np.int32(steps), states))
