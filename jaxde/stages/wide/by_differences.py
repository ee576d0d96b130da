"""Derivatives by finite differences, in the same batch as the points that they belong to."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree, static
from jaxde.stages.descent import roughness
from jaxde.stages.descent.probes import changes_at_probes, probe_places, probe_points, slopes
from jaxde.stages.spec import Job, ProblemSpec
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, StepContext
from jaxde.stages.wrappers import StageWrapper, WrapperState
from jaxde_kernels.lanes import select
from jaxde_kernels.linear import or_one


class Gauge(NamedTuple):
    """The measuring of the values' roughness, which waits for the second start, as most functions have none."""

    starts: Array
    origin: Array
    parts: Array
    """The value and the constraints at `origin`, and then at the points that `roughness` asks for."""
    told: Array
    error: Array
    """The relative error that the probes allow for."""

    @property
    def is_due(self) -> Array:
        return (self.starts > 1) & (self.told < len(self.parts))

    def measured(self, context: StepContext) -> Array:
        return roughness.measured(changes_at_probes(self.parts[1:], self.parts[0]), self.parts[0], context)


@pytree
class ByDifferences(StageWrapper):
    """Gives its stage derivatives from probes in the same batch, so a step takes one round and not two."""

    sides: int = static()
    """How many probes each variable gets: one or two."""

    def _width(self, spec: ProblemSpec) -> int:
        return 1 + self.sides * len(spec.reals)

    def _view(self, context: StepContext) -> StepContext:
        return dataclasses.replace(context, lanes=context.lanes // self._width(context.spec))

    def _places(self, x: Array, gauge: Gauge, context: StepContext) -> Array:
        return probe_places(x, self.sides == 1, gauge.error, context)

    def own_at_start(self, own: Gauge | None, context: StepContext) -> Gauge:
        spec, zero = context.spec, jnp.int32(0)
        parts = jnp.zeros((1 + roughness.POINTS, 1 + spec.constraints), spec.value_type)
        return own or Gauge(zero, context.best_x, parts, zero, jnp.array(jnp.finfo(spec.dtype).eps))

    def begin(self, state: WrapperState, context: StepContext, start: Centre) -> WrapperState:
        """Start a descent. One that takes up from the best point tries shorter probes, while there are any."""
        inner, gauge = super().begin(state, context, start)
        error = jnp.where(gauge.told < len(gauge.parts), gauge.error, gauge.measured(context))
        lowered = roughness.lowered(gauge.error)
        error = jnp.where(jnp.all(start.x == context.best_x) & (lowered < gauge.error), lowered, error)
        origin = jnp.where(gauge.told == 0, start.x, gauge.origin)
        return WrapperState(inner, gauge._replace(starts=gauge.starts + 1, origin=origin, error=error))

    def ask(self, state: WrapperState, context: StepContext) -> Proposal:
        asked, gauge = super().ask(state, self._view(context)), state.own
        numbers = jnp.arange(self._width(context.spec) - 1, dtype=jnp.int32)

        def with_probes(x: Array) -> Array:
            return jnp.concatenate([x[None], probe_points(x, self._places(x, gauge, context), numbers, context)])

        points = jax.vmap(with_probes)(context.box.clip(asked.points)).reshape(context.lanes, -1)
        places = gauge.told + context.lane_numbers
        gauging = jnp.where(
            places[:, None] > 0, roughness.gauge_points(gauge.origin, places - 1, context), gauge.origin[None]
        )
        points = jnp.where(gauge.is_due, gauging, points)
        return Proposal(points, context.live_of(asked.live * self._width(context.spec)), asked.notes)

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        view, width, gauge = self._view(context), self._width(context.spec), state.own

        def jacobian(x: Array, parts: Array) -> Array:
            changes = jnp.tile(changes_at_probes(parts[1:], parts[0]), (3 - self.sides, 1))
            found = slopes(x, self._places(x, gauge, context), changes, self.sides == 1, context)
            return jnp.nan_to_num(found / or_one(context.box.half_width).astype(found.dtype))

        live, parts = jnp.where(gauge.is_due, 0, told.live // width), told.values.parts.astype(context.spec.value_type)
        own = told._replace(jacobian=None).part(width * view.lane_numbers, live, told.notes)
        own = own._replace(jacobian=jax.vmap(jacobian)(own.points, parts.reshape(view.lanes, width, -1)))
        readings = told.collected(gauge.parts, gauge.told, parts[:, : gauge.parts.shape[1]])
        read = gauge._replace(parts=readings, told=gauge.told + told.live)
        read = read._replace(error=read.measured(context))
        return super().tell(state._replace(own=select(gauge.is_due & (told.live > 0), read, gauge)), view, own)

    def describe(self, job: Job) -> list[str]:
        return ["a descent by finite differences"]

    def needs(self, job: Job) -> Needs:
        return Needs(super().needs(job).lanes * self._width(job))
