"""Derivatives by finite differences, in the same batch as the points that they belong to."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree, static
from jaxde.stages.descent.probes import changes_at_probes, probe_places, probe_points, slopes
from jaxde.stages.spec import Job, ProblemSpec
from jaxde.stages.stage import EvaluatedBatch, Needs, Proposal, StepContext
from jaxde.stages.wrappers import StageWrapper, WrapperState
from jaxde_kernels.linear import or_one


@pytree
class ByDifferences(StageWrapper):
    """Gives its stage derivatives from probes in the same batch, so a step takes one round and not two."""

    sides: int = static()
    """How many probes each variable gets: one or two."""

    def _width(self, spec: ProblemSpec) -> int:
        return 1 + self.sides * len(spec.reals)

    def _view(self, context: StepContext) -> StepContext:
        return dataclasses.replace(context, lanes=context.lanes // self._width(context.spec))

    def ask(self, state: WrapperState, context: StepContext) -> Proposal:
        asked = super().ask(state, self._view(context))
        numbers = jnp.arange(self._width(context.spec) - 1, dtype=jnp.int32)

        def with_probes(x: Array) -> Array:
            return jnp.concatenate(
                [x[None], probe_points(x, probe_places(x, self.sides == 1, context), numbers, context)]
            )

        points = jax.vmap(with_probes)(context.box.clip(asked.points)).reshape(context.lanes, -1)
        return Proposal(points, context.live_of(asked.live * self._width(context.spec)), asked.notes)

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        view, width = self._view(context), self._width(context.spec)

        def jacobian(x: Array, parts: Array) -> Array:
            changes = jnp.tile(changes_at_probes(parts[1:], parts[0]), (3 - self.sides, 1))
            found = slopes(x, probe_places(x, self.sides == 1, context), changes, self.sides == 1, context)
            return jnp.nan_to_num(found / or_one(context.box.half_width).astype(found.dtype))

        own = told._replace(jacobian=None).part(width * view.lane_numbers, told.live // width, told.notes)
        parts = told.values.parts.astype(context.spec.value_type).reshape(view.lanes, width, -1)
        return super().tell(state, view, own._replace(jacobian=jax.vmap(jacobian)(own.points, parts)))

    def describe(self, job: Job) -> list[str]:
        return ["a descent by finite differences"]

    def needs(self, job: Job) -> Needs:
        return Needs(super().needs(job).lanes * self._width(job))
