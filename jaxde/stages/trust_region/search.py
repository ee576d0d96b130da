"""The stage. Its region grows and shrinks with success, and slowly takes the shape of the model's contours."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.pytree import pytree, static
from jaxde.core.value import Form
from jaxde.stages.spec import Job
from jaxde.stages.stage import ASKING, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde.stages.trust_region import proposals
from jaxde.stages.trust_region.process import FIRST_WEIGHTS, rescaled, roughness
from jaxde.stages.trust_region.sample import Frame, Sample
from jaxde.stages.trust_region.step import Curvature
from jaxde_kernels.lanes import select
from jaxde_kernels.limits import finite
from jaxde_kernels.linear import length_of, or_one, product
from jaxde_kernels.masked import take

_FIRST_SPREAD = 0.21  # in half sides, along each variable
_STEADY, _PATIENCE = 3, 7  # in evaluations for each variable: before the size first changes, and without a gain
_EDGE, _GROWTH, _ROOM_AROUND_STEP, _LEAST_AFTER_GAIN = 0.86, 1.55, 3.2, 0.5
_SHRINKING, _SLOWER_IF_ROUGH, _CLOSING_IN = 0.62, 0.33, 0.6
_RESHAPING, _MOST_CONTRAST, _SLIGHT_BESIDE_GREATEST, _SLIGHT_BESIDE_SLOPE = 0.19, 2.5, 1e-3, 0.01
_KEPT_WHILE_CLOSING = 2  # radii
_HOPS, _MORE_HOPS_IF_ROUGH = 0.025, 0.3


class TrustRegionState(NamedTuple):
    sample: Sample
    shape: Array
    inverse: Array
    weights: Array
    """The weights of the terms of the Gaussian process."""
    tolerances: Array
    multipliers: Array
    penalties: Array
    """What each constraint's violation costs, in choosing the centre."""
    told: Array
    """The evaluations since it last began."""
    idle: Array
    batches: Array
    """Over all starts."""

    def frame(self, context: StepContext) -> Frame:
        return Frame(self.sample.x[0], self.shape, self.inverse, context.box.half_width)


class Learnt(NamedTuple):
    """What making a batch has shown, kept for when its values come."""

    weights: Array
    stretch: Array
    multipliers: Array
    steps: Array
    """How many of its points the model chose."""


def _stretch(curvature: Curvature, lanes: int) -> Array:
    """A small change of shape that keeps the volume. All slight curvatures count alike."""
    sizes, turn, slope = curvature
    logs = jnp.log(or_one(sizes + _SLIGHT_BESIDE_GREATEST * jnp.max(sizes) + _SLIGHT_BESIDE_SLOPE * slope))
    logs = jnp.clip(logs - jnp.mean(logs), -_MOST_CONTRAST, _MOST_CONTRAST)
    return turn * jnp.exp(min(_RESHAPING * lanes / len(logs), 0.5) * (jnp.mean(logs) - logs) / 2)[None]


@pytree
class TrustRegion(Stage[TrustRegionState]):
    title = "a trust region on a model of the points so far"

    room: int = static()
    """The points that the model is fitted to."""
    form: Form = static()
    """What is modelled of each value."""

    def _outputs(self, parts: Array) -> Array:
        return parts[:, 1:] if self.form.residuals else parts[:, : 1 + self.form.constraints]

    def init(self, context: StepContext) -> TrustRegionState:
        spec, no, zero = context.spec, jnp.zeros(self.room, bool), jnp.int32(0)
        outputs = self._outputs(jnp.zeros((self.room, spec.parts), spec.value_type))
        sample = Sample(jnp.zeros((self.room, spec.dim), spec.dtype), outputs, no, no, no)
        eye, radius = jnp.eye(spec.dim, dtype=spec.dtype), _FIRST_SPREAD * spec.dim**0.5
        each = jnp.zeros(spec.constraints, spec.value_type)
        weights = jnp.asarray(FIRST_WEIGHTS, spec.dtype)
        return TrustRegionState(sample, eye * radius, eye / radius, weights, each, each, each, zero, zero, zero)

    def begin(self, state: TrustRegionState, context: StepContext, start: Centre) -> TrustRegionState:
        """The points of earlier starts stay in the model. Known ones join it if their value is all that it needs."""
        fresh, no = self.init(context), jnp.zeros(1, bool)
        centre = Sample(proposals.rounded(start.x[None], context), fresh.sample.outputs[:1], no, no, no)
        others = state.sample._replace(is_own=fresh.sample.is_own)
        if self.form.width == 1:
            is_best = (jnp.all(start.x == context.best_x) & ~context.best.failed)[None]
            centre = Sample(centre.x, finite(context.best.f)[None, None], is_best, is_best, is_best)
        if self.form.width == 1 and context.known is not None:
            rows, count = lax.iota(jnp.int32, self.room), jnp.minimum(context.known.count, self.room)
            (x, fitness), is_new = context.known.sample(self.room, count), (rows < count) & ~jnp.any(others.is_filled)
            others = others.joined(Sample(x, finite(fitness.f)[:, None], is_new, is_new, others.is_own))
        sample = centre.joined(others).nearest(self.room, jnp.int32(0), fresh.frame(context))
        return fresh._replace(sample=sample, batches=state.batches)

    def ask(self, state: TrustRegionState, context: StepContext) -> Proposal:
        sample, frame, random = state.sample, state.frame(context), context.random(ASKING)
        model = sample.model(self.form, frame, state.weights, state.tolerances, state.multipliers)
        lanes, curvature = min(context.spec.batch or 1, context.lanes), model.curvature()
        x, multipliers = proposals.steps(
            model, curvature, frame, sample.wall_against_failures(frame), random, lanes, context
        )

        is_hop = random.uniform(lanes) < _HOPS + _MORE_HOPS_IF_ROUGH * roughness(state.weights)
        is_repeat = jnp.all(proposals.rounded(x, context)[:, None] == sample.x[None], axis=2) & sample.is_filled[None]
        is_hop = is_hop & (state.told > context.spec.dim) | jnp.any(is_repeat, axis=1)
        x = jnp.where(is_hop[:, None], proposals.hops(frame, random, lanes, context), x)
        anywhere = context.box.at(random.uniform(*x.shape, dtype=x.dtype))
        x = jnp.where(sample.is_sound[0], x, jnp.where(state.told > 0, anywhere, x.at[0].set(frame.centre)))
        x = context.after_x0(take(x, jnp.minimum(context.lane_numbers, lanes - 1)))

        multipliers = finite(multipliers * model.units[0] / model.units[1 : 1 + self.form.constraints])
        weights, steps = model.process.likelier_weights(model.values), jnp.sum(~is_hop, dtype=x.dtype)
        return Proposal(
            x, context.live_of(jnp.int32(lanes)), Learnt(weights, _stretch(curvature, lanes), multipliers, steps)
        )

    def tell(self, state: TrustRegionState, context: StepContext, told: EvaluatedBatch) -> TrustRegionState:
        return select(told.live > 0, self._told(state, context, told), state)

    def _told(self, state: TrustRegionState, context: StepContext, told: EvaluatedBatch) -> TrustRegionState:
        kind, learnt, frame = context.spec.value_type, told.notes, state.frame(context)
        is_sound, outputs = told.mask & ~told.fitness.failed, finite(self._outputs(told.values.parts.astype(kind)))
        sample = state.sample.joined(
            Sample(proposals.rounded(told.points, context), outputs, told.mask, is_sound, is_sound)
        )
        tolerances = jnp.pad(take(told.values.eq_tol, told.best_lane), (self.form.inequalities, 0)).astype(kind)
        needed = 2 * jnp.abs(learnt.multipliers)
        state = state._replace(
            tolerances=jnp.where(jnp.any(is_sound), finite(tolerances), state.tolerances),
            multipliers=learnt.multipliers,
            penalties=finite(jnp.maximum(needed, (needed + state.penalties) / 2)),
        )
        merits = jnp.where(sample.is_own, finite(self._merits(state, sample)), jnp.inf)
        best, least = lax.argmin(merits, 0, jnp.int32), jnp.min(merits)
        is_idle = ~(least + jnp.finfo(kind).eps ** 0.75 * jnp.abs(least) < merits[0])
        gains, length = best >= self.room, length_of(frame.offsets(take(sample.x, best)[None]))[0]
        shape, widest = product(state.shape, learnt.stretch), 2 * context.spec.dim**0.5
        growth = jnp.minimum(
            self._growth(state, context, gains, length, learnt.steps), widest / jnp.min(length_of(shape.T))
        )
        shape *= jnp.minimum(growth, 2 * widest / length_of(shape.T))[None]
        weights = rescaled(learnt.weights, growth)
        if context.spec.given:  # points outside the start's basin would make that look rough
            is_closing = self._is_unbeaten(state, context)
            sample = sample.only(~is_closing | (length_of(frame.offsets(sample.x)) < _KEPT_WHILE_CLOSING))
            weights = jnp.where(is_closing, jnp.asarray(FIRST_WEIGHTS, weights.dtype), weights)
        return state._replace(
            sample=sample.nearest(self.room, best, frame),
            shape=shape,
            inverse=jnp.linalg.inv(shape),
            weights=weights,
            told=state.told + told.live,
            idle=jnp.where(is_idle, state.idle + told.live, 0),
            batches=state.batches + 1,
        )

    def _merits(self, state: TrustRegionState, sample: Sample) -> Array:
        if self.form.residuals:
            return jnp.sum(sample.outputs**2, axis=1)
        is_equality, heights = np.arange(self.form.constraints) >= self.form.inequalities, sample.outputs[:, 1:]
        excess = jnp.maximum(jnp.where(is_equality[None], jnp.abs(heights), heights) - state.tolerances[None], 0)
        return sample.outputs[:, 0] + product(excess, state.penalties)

    def _growth(
        self, state: TrustRegionState, context: StepContext, gains: Array, length: Array, steps: Array
    ) -> Array:
        """The region's factor of growth. One shrinking takes a miss for each variable, or more on rough values."""
        after_gain = jnp.where(length > _EDGE, _GROWTH, jnp.clip(_ROOM_AROUND_STEP * length, _LEAST_AFTER_GAIN, 1))
        times = jnp.minimum(steps / context.spec.dim, 1) * _SLOWER_IF_ROUGH ** roughness(state.weights)
        growth = jnp.where(gains & (steps > 0), after_gain, _SHRINKING**times)
        if context.spec.given:  # a start that cannot be beaten may need far shorter steps
            growth = jnp.where(context.spent > context.spec.given, growth, 1)
            return jnp.where(self._is_unbeaten(state, context), _CLOSING_IN ** jnp.sqrt(steps), growth)
        return jnp.where(state.told <= _STEADY * context.spec.dim, 1, growth)

    def _is_unbeaten(self, state: TrustRegionState, context: StepContext) -> Array:
        """Whether the centre is a point of `x0` that the search has tried in vain to improve on."""
        is_given = (context.improved_at <= context.spec.given) & jnp.all(state.sample.x[0] == context.best_x)
        return is_given & (context.spent > context.spec.given)

    def is_finished(self, state: TrustRegionState, context: StepContext) -> Array:
        dim, sample, frame = context.spec.dim, state.sample, state.frame(context)
        is_flat = jnp.all(sample.outputs[: 2 * dim + 2] == sample.outputs[:1]) & (state.idle > dim)
        eps, sizes = float(jnp.finfo(context.spec.dtype).eps), jnp.abs(frame.centre) / or_one(frame.half_sides[0])
        is_tiny = jnp.all((frame.reach < eps**0.8 * jnp.maximum(sizes, eps**0.3)) | (frame.half_sides[0] == 0))
        return sample.is_sound[0] & (is_flat | is_tiny | (state.idle > _PATIENCE * (dim + 2)))

    def generations(self, state: TrustRegionState) -> Array:
        return state.batches

    def centre(self, state: TrustRegionState, context: StepContext) -> Centre:
        return Centre.at(state.sample.x[0])

    def rounds(self, job: Job) -> tuple[int, ...]:
        return (job.batch or 1,)
