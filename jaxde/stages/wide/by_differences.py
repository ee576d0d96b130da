"""Derivatives by finite differences, in the same batch as the points that they belong to."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree, static
from jaxde.stages.descent.probes import changes_at_probes, probe_places, probe_points, slopes
from jaxde.stages.spec import Job, ProblemSpec
from jaxde.stages.stage import EvaluatedBatch, Needs, Proposal, StepContext
from jaxde.stages.wrappers import Nested, StageWrapper
from jaxde_kernels.linear import or_one


@pytree
class ByDifferences(StageWrapper):
    """Each point of its stage is followed by its probes. A step then takes one round, where `Descent` takes two."""

    sides: int = static()
    """How many probes each variable gets: one or two."""

    def _width(self, spec: ProblemSpec) -> int:
        return 1 + self.sides * len(spec.reals)

    def _view(self, now: StepContext) -> StepContext:
        return dataclasses.replace(now, lanes=now.lanes // self._width(now.spec))

    def ask(self, state: Nested, now: StepContext) -> Proposal:
        asked, numbers = super().ask(state, self._view(now)), jnp.arange(self._width(now.spec) - 1, dtype=jnp.int32)

        def with_probes(x: Array) -> Array:
            return jnp.concatenate([x[None], probe_points(x, probe_places(x, self.sides == 1, now), numbers, now)])

        points = jax.vmap(with_probes)(now.box.clip(asked.points)).reshape(now.lanes, -1)
        return Proposal(points, now.live_of(asked.live * self._width(now.spec)), asked.notes)

    def tell(self, state: Nested, now: StepContext, told: EvaluatedBatch) -> Nested:
        view, width = self._view(now), self._width(now.spec)

        def jacobian(x: Array, parts: Array) -> Array:
            changes = jnp.tile(changes_at_probes(parts[1:], parts[0]), (3 - self.sides, 1))
            found = slopes(x, probe_places(x, self.sides == 1, now), changes, self.sides == 1, now)
            return jnp.nan_to_num(found / or_one(now.box.half_width).astype(found.dtype))

        own = told._replace(jacobian=None).part(width * view.lane_numbers, told.live // width, told.notes)
        parts = told.values.parts.astype(now.spec.value_type).reshape(view.lanes, width, -1)
        return super().tell(state, view, own._replace(jacobian=jax.vmap(jacobian)(own.points, parts)))

    def describe(self, job: Job) -> list[str]:
        return ["a descent by finite differences"]

    def needs(self, job: Job) -> Needs:
        return Needs(super().needs(job).lanes * self._width(job))
