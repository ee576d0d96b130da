"""Several stages in the same batches."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxde.core.pytree import pytree, static
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde.stages.turns import with_fields_of
from jaxde_kernels.masked import take


@pytree
class SideBySide(Stage[tuple[Any, ...]]):
    """Stages that share a batch and the best point. None may finish, and the first reports for all.

    If one wants derivatives then all points get them, as that takes no more rounds.
    """

    stages: tuple[Stage[Any], ...]
    lanes: tuple[int, ...] = static()
    """How many lanes each stage has."""

    def _each(self, context: StepContext) -> list[tuple[Stage[Any], StepContext]]:
        return [(stage, context.for_part(number, self.lanes[number])) for number, stage in enumerate(self.stages)]

    def init(self, context: StepContext) -> tuple[Any, ...]:
        return tuple(stage.init(view) for stage, view in self._each(context))

    def begin(self, state: tuple[Any, ...], context: StepContext, start: Centre) -> tuple[Any, ...]:
        return tuple(
            stage.begin(own, view, start) for (stage, view), own in zip(self._each(context), state, strict=True)
        )

    def ask(self, state: tuple[Any, ...], context: StepContext) -> Proposal:
        asked = [stage.ask(own, view) for (stage, view), own in zip(self._each(context), state, strict=True)]
        for number in range(len(asked)):
            asked = [with_fields_of(asked[number], each, context) for each in asked]
        # The live lanes of all are packed together, so each lane skips the idle ones of the stages before its own.
        rows, ends = context.lane_numbers, [jnp.int32(0)]
        for each, lanes in zip(asked, self.lanes, strict=True):
            ends.append(ends[-1] + each.live)
            rows += jnp.where(context.lane_numbers >= ends[-1], lanes - each.live, 0)
        points, episodes = jax.tree.map(
            lambda *parts: take(jnp.concatenate(parts), jnp.minimum(rows, sum(self.lanes) - 1)),
            *((each.points, each.episodes) for each in asked),
        )
        wants = jax.tree.map(lambda *flags: jnp.any(jnp.stack(flags)), *(each.wants_jacobian for each in asked))
        notes = tuple(each.notes for each in asked), jnp.stack(ends)
        return Proposal(points, jnp.minimum(ends[-1], context.room), notes, wants, episodes)

    def tell(self, state: tuple[Any, ...], context: StepContext, told: EvaluatedBatch) -> tuple[Any, ...]:
        notes, ends = told.notes
        states = []
        for number, (stage, view) in enumerate(self._each(context)):
            live = jnp.maximum(jnp.minimum(ends[number + 1], told.live) - ends[number], 0)
            states.append(
                stage.tell(state[number], view, told.part(ends[number] + view.lane_numbers, live, notes[number]))
            )
        return tuple(states)

    def reporting(self, state: tuple[Any, ...]) -> list[tuple[Stage[Any], Any]]:
        return [(self.stages[0], state[0])]

    def describe(self, job: Job) -> list[str]:
        lines = ["searches side by side"]
        for stage, lanes in zip(self.stages, self.lanes, strict=True):
            lines += [f"In {lanes:,} lanes:", *(f"  {line}" for line in stage.describe(job))]
        return lines

    def needs(self, job: Job) -> Needs:
        needs, lanes = Needs.of_all([stage.needs(job) for stage in self.stages]), sum(self.lanes)
        return needs._replace(lanes=lanes, widest=0, jacobian_lanes=lanes if needs.jacobian_cost else 0)
