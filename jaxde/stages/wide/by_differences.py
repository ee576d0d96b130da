"""Derivatives by finite differences, in the same batch as the points that they belong to.

One probe for each variable gives a slope that is off by the curvature, and rough values need probes so long that this
ends a descent early. So the variables take turns at a second probe, and the curvature that it shows is taken off.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree, static
from jaxde.stages.descent.probes import changes_at_probes, probe_places, probe_points, probe_steps
from jaxde.stages.spec import Job, ProblemSpec
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, StepContext
from jaxde.stages.wide.gauge import Gauge
from jaxde.stages.wrappers import StageWrapper, WrapperState
from jaxde_kernels.lanes import select
from jaxde_kernels.linear import or_one
from jaxde_kernels.masked import put, take


class Differences(NamedTuple):
    gauge: Gauge
    curvatures: Array
    """Half the second derivative of each part along each real variable, in half sides, as it was last measured."""
    turn: Array
    """The real variables that get a second probe in the round that is due."""


@pytree
class ByDifferences(StageWrapper):
    """Gives its stage derivatives from probes in the same batch, so a step takes one round and not two."""

    second_probes: int = static()
    """How many variables get a second probe in each round."""

    def _width(self, spec: ProblemSpec) -> int:
        return 1 + len(spec.reals) + self.second_probes

    def _view(self, context: StepContext) -> StepContext:
        return dataclasses.replace(context, lanes=context.lanes // self._width(context.spec))

    def own_at_start(self, own: Differences | None, context: StepContext) -> Differences:
        curvatures = jnp.zeros((len(context.spec.reals), context.spec.parts), context.spec.value_type)
        gauge = own.gauge if own else Gauge.unread(context)
        return Differences(gauge, curvatures, jnp.arange(self.second_probes, dtype=jnp.int32))

    def begin(self, state: WrapperState, context: StepContext, start: Centre) -> WrapperState:
        inner, own = super().begin(state, context, start)
        return WrapperState(inner, own._replace(gauge=own.gauge.for_descent_from(start.x, context)))

    def ask(self, state: WrapperState, context: StepContext) -> Proposal:
        asked, own, count = super().ask(state, self._view(context)), state.own, len(context.spec.reals)
        numbers = jnp.concatenate([jnp.arange(count, dtype=jnp.int32), count + own.turn])

        def with_probes(x: Array) -> Array:
            return jnp.concatenate([x[None], probe_points(x, _places(own, context, x), numbers, context)])

        points = jax.vmap(with_probes)(context.box.clip(asked.points)).reshape(context.lanes, -1)
        live = context.live_of(asked.live * self._width(context.spec))
        return Proposal(own.gauge.among(points, context), live, asked.notes)

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        view, width, own = self._view(context), self._width(context.spec), state.own
        gauge, lanes = own.gauge.after(told, context), jnp.minimum(told.live, own.gauge.first_lane(context))
        # Probes say nothing if they were too short for the roughness that has just been found.
        live = jnp.where(gauge.error > own.gauge.error, 0, lanes // width)
        centres = told._replace(jacobian=None).part(width * view.lane_numbers, live, told.notes)
        parts = told.values.parts.astype(context.spec.value_type).reshape(view.lanes, width, -1)
        jacobians, curvatures = jax.vmap(partial(_derivatives, own, context))(centres.points, parts)
        onward = Differences(gauge, curvatures[0], (own.turn + self.second_probes) % len(context.spec.reals))
        own = select(live > 0, onward, own._replace(gauge=gauge))
        return super().tell(state._replace(own=own), view, centres._replace(jacobian=jacobians))

    def describe(self, job: Job) -> list[str]:
        return ["a descent by finite differences"]

    def needs(self, job: Job) -> Needs:
        return Needs(super().needs(job).lanes * self._width(job))


def _places(own: Differences, context: StepContext, x: Array) -> Array:
    """A first probe that often stands alone is short. A second is long, or rounding would drown the curvature."""
    count, error = len(context.spec.reals), own.gauge.error
    first, second = (probe_places(x, is_alone, error, context) for is_alone in (len(own.turn) < count, False))
    return jnp.concatenate([first[:count], second[count:]])


def _derivatives(own: Differences, context: StepContext, x: Array, parts: Array) -> tuple[Array, Array]:
    """The Jacobian and the curvatures, from the `parts` of the values at `x` and then at its probes."""
    step, other = probe_steps(x, _places(own, context, x), context).astype(parts.dtype)
    changes, other = changes_at_probes(parts[1:], parts[0]), take(other, own.turn)
    near, far = changes[: len(step)] / step, changes[len(step) :] / other
    fresh = jnp.nan_to_num((far - take(near, own.turn)) / (other - take(step, own.turn)), posinf=0, neginf=0)
    curvatures = put(own.curvatures, own.turn, fresh, jnp.ones(len(fresh), bool))
    slopes = context.spec.with_reals((near - curvatures * step).T, 0)
    return jnp.nan_to_num(slopes / or_one(context.box.half_width).astype(slopes.dtype)), curvatures
