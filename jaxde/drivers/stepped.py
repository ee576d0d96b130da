"""The optimiser as a program of its own, with Python going between it and the objective."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.drivers.calling import on_its_own_devices
from jaxde.drivers.cohort import Answer, Cohort, spread
from jaxde.drivers.driver import Driver, Slice, Usage
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.packing import Packed
from jaxde.drivers.placement import Placement, default_device
from jaxde.drivers.programs import Program
from jaxde.engine.engine import State
from jaxde.recipes.plan import Plan
from jaxde.stages.stage import Proposal

_STEPS_BETWEEN_LOOKS = 8


class Query(NamedTuple):
    """What leaves the optimiser's program after each step, for every run."""

    proposal: Proposal
    """The next batch, with only the fields that the objective needs."""
    running: Array
    best_x: Array | None


def _for_objective(proposal: Proposal) -> Proposal:
    return proposal._replace(points=proposal.x, seen=None, notes=None)


def _carried(state: State, proposal: Proposal) -> tuple[State, Proposal, Array]:
    """What a run keeps from step to step, with the objective's points last."""
    without_x = proposal._replace(points=None) if proposal.seen is None else proposal._replace(seen=None)  # type: ignore[arg-type]
    return state, without_x, proposal.x


def _step(
    packed_cohort: Packed, answers: Answer, runs: Packed, *, step: Any, closes: bool, largest: int, shows_best: bool
) -> tuple[Packed, Query]:
    """One step of packed runs. The query leaves out points that the runs hold unpacked, which spares a copy."""

    def on_device(packed_cohort: Packed, each_run: tuple[Answer, Packed]) -> tuple[Packed, Query]:
        cohort: Cohort = packed_cohort.unpacked()

        def of_run(answer: Answer, run: Packed) -> tuple[Packed, Query]:
            state, proposal, x = run.unpacked()
            proposal = proposal._replace(points=x) if proposal.points is None else proposal._replace(seen=x)
            state, proposal = step(cohort, state, proposal, answer, closes)
            run, asked = Packed.of(_carried(state, proposal), jnp, largest), _for_objective(proposal)
            asked = asked if run.leaves[-1] else asked._replace(points=None)  # type: ignore[arg-type]
            return run, Query(asked, state.record.running, state.record.x if shows_best else None)

        return cohort.engine.each_run(of_run, *each_run)

    return spread(packed_cohort.unpacked().mesh, on_device, packed_cohort, (answers, runs))


class SteppedDriver(Driver):
    """A subclass says who answers the optimiser's queries."""

    shows_best = False
    is_interruptible = False
    """Whether Ctrl-C may come between any two lines, so that a step must not overwrite its input."""

    @abc.abstractmethod
    def no_answer(self) -> Answer:
        """Zeros in the shape of an answer."""

    @abc.abstractmethod
    def answer(self, proposal: Proposal) -> Answer | None:
        """Evaluate the runs' batches. None if it is known that no run has any."""

    def was_told(self, query: Query) -> None:  # noqa: B027
        """The step that took the last answer has given this query."""

    def _zeros(self, *shape: int, dtype: Any) -> Any:
        zeros = np.zeros((self.cohort.size, *shape), dtype)
        return zeros if self.cohort.mesh is None else jax.device_put(zeros, self.cohort.split)

    def _zeros_like(self, types: Any) -> Any:
        return jax.tree.map(lambda kind: self._zeros(*kind.shape[1:], dtype=kind.dtype), types)

    @property
    def _largest_packed(self) -> int:
        """Runs are packed on the host, so none are if some are another host's."""
        return -1 if self.cohort.spans_hosts else int(self.backend.LARGEST_PACKED)

    def _packed(self, tree: Any, leading: int) -> Packed:
        return Packed.of(tree, np, self._largest_packed, leading)

    def _packed_cohort(self, end: int | None) -> Packed:
        packed = self._packed(self.ending_at(end), leading=0)
        return packed if self.cohort.spans_hosts else jax.device_put(packed, self.cohort.replicated)

    def _packed_runs(self, states: State) -> Packed:
        """Pack the states, each with an empty batch."""
        packed = self._packed(_carried(states, self._zeros_like(self._start.out_types[1])), leading=1)
        return packed if self.cohort.mesh is None else jax.device_put(packed, self.cohort.split)

    @functools.cached_property
    def _no_answer(self) -> Answer:
        return self.no_answer()

    @functools.cached_property
    def _steps(self) -> dict[bool, Program]:
        """The compiled steps, by whether they close their generation."""
        inputs = self._packed_cohort(None), self._no_answer, self._packed_runs(self._zeros_like(self.shapes))
        options: dict[str, Any] = {"donates_last": not self.is_interruptible, "shows_best": self.shows_best}
        options |= {"step": self.backend.step, "largest": self._largest_packed}
        each = [True] if self.cohort.engine.batches_per_close == 1 else [True, False]
        return {closes: self.program(_step, *inputs, closes=closes, **options) for closes in each}

    def programs(self) -> list[Program]:
        return list(self._steps.values())

    def advance(self, states: State, steps: int, end: int | None) -> Slice:
        batches, programs = self.stride, self._steps
        cohort, runs, trouble = jax.tree.leaves(self._packed_cohort(end)), self._packed_runs(states), None
        try:
            runs, query = programs[batches == 1](cohort, self._no_answer, runs)
            running = query.running
            for number in range(1, steps + 1):
                if number % _STEPS_BETWEEN_LOOKS == 0 and not self.cohort.spans_hosts:
                    # Reading a flag waits for its step. An accelerator's is from the last look, so it has work queued.
                    if not np.any(np.asarray(running if self.backend.RUNS_TOGETHER else query.running)):
                        break
                    running = query.running
                asked = query.proposal
                asked = asked._replace(points=runs.large[-1]) if asked.points is None else asked
                if (latest := self.answer(asked)) is None:
                    break
                runs, query = programs[number % batches == 0](cohort, latest, runs)
                self.was_told(query)
                self.usage.stepped += 1
        except BaseException as error:
            trouble = error
        states = runs.unpacked(on_host=True)[0]
        record = jax.device_put(states.record, self.cohort.replicated) if self.cohort.spans_hosts else states.record
        return Slice(states, record, trouble)


def _evaluate(evaluation: Evaluation, proposals: Proposal, *, evaluate: Any, spread_over: Any) -> Answer:
    return spread(spread_over, evaluate, evaluation, proposals)


class JaxSteppedDriver(SteppedDriver):
    """The objective is a second program."""

    def __init__(self, cohort: Cohort, plan: Plan, where: Placement, usage: Usage, evaluation: Evaluation) -> None:
        super().__init__(cohort, plan, where, usage)
        self._evaluation = self._placed(evaluation)
        self._leaves = jax.tree.leaves(self._evaluation)  # found once, rather than in every round
        self._may_raise = evaluation.objective.calls_host

    def _placed(self, evaluation: Evaluation) -> Evaluation:
        return jax.device_put(evaluation, self.cohort.replicated or default_device())

    def no_answer(self) -> Answer:
        spec, plan = self.plan.job, self.plan
        lanes = plan.needs.jacobian_lanes
        jacobian = self._zeros(lanes, spec.parts, spec.dim, dtype=spec.value_type) if lanes else None
        return Answer(self._zeros(plan.lanes, spec.form.width, dtype=spec.value_type), jacobian)

    @functools.cached_property
    def _evaluate(self) -> Program:
        proposal = _for_objective(self._start.out_types[1])
        fixed = {"evaluate": self.backend.evaluate, "spread_over": self.cohort.mesh}
        return self.program(_evaluate, self._evaluation, proposal, evaluates=True, **fixed)

    def programs(self) -> list[Program]:
        return [*super().programs(), self._evaluate]

    def answer(self, proposal: Proposal) -> Answer:
        answer: Answer = self._evaluate(self._leaves, proposal)
        # An error must show before a step takes this answer, or the states would be lost with it.
        return jax.block_until_ready(answer) if self._may_raise else answer


class ShardedObjectiveDriver(JaxSteppedDriver):
    """Serves an objective that shards its own work. Its arrays stay put, and the optimiser has one device."""

    def _placed(self, evaluation: Evaluation) -> Evaluation:
        self._run = on_its_own_devices(self.backend.evaluate, evaluation.objective)
        return evaluation

    def programs(self) -> list[Program]:
        return list(self._steps.values())

    def answer(self, proposal: Proposal) -> Answer:
        return self._run(self._evaluation, proposal)
