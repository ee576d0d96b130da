"""Newton's method in a trust region, with a whole quadratic model measured in each round.

The stencil lies along the axes of the last model and is about as wide as the last step. So it sees through small
ripples, and the steep directions do not drown the shallow ones.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.pytree import pytree
from jaxde.stages.cma.folding import Folding
from jaxde.stages.spec import Job, ProblemSpec
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.limits import tiny
from jaxde_kernels.linear import length_of, product

# Beside the stencil it tries multiples of its step, and steps that are damped to shares of its length.
_MULTIPLES, _SHARES = np.array([0.2, 0.4, 0.7, 1.4, 2, 3]), np.geomspace(0.6, 0.003, 6)
_DAMPINGS, _FIRST_TRUST, _WIDEST, _MOST_MISSES = 60, 0.5, 0.2, 5
_TRUSTED_RISE = 3  # times the gain that was promised


def lanes_for(spec: ProblemSpec) -> int:
    return math.comb(len(spec.reals) + 2, 2) + len(_MULTIPLES) + len(_SHARES)


class NewtonState(NamedTuple):
    """The state of Newton's method. Its places are of the real variables, as `Folding` measures them."""

    start: Array
    """A whole point, for the integers."""
    middle: Array
    axes: Array
    """A matrix whose columns are the stencil's arms."""
    tries: Array
    best: Array
    best_value: Array
    trust: Array
    promise: Array
    """The gain that the last model expected."""
    misses: Array


@pytree
class Newton(Stage[NewtonState]):
    title = "Newton's method on a stencil"

    width: float
    """The stencil's width, over the length of the last step."""

    def init(self, context: StepContext) -> NewtonState:
        return self._at(Centre.at(context.best_x), context)

    def begin(self, state: NewtonState, context: StepContext, start: Centre) -> NewtonState:
        return self._at(start, context)

    def _at(self, start: Centre, context: StepContext) -> NewtonState:
        kind, worst = context.spec.dtype, context.spec.worst().f
        middle = Folding.of(context.box).unfolded(start.x[None])[0, context.spec.reals]
        trust = start.spread_or(_FIRST_TRUST)
        axes = 2 * trust * jnp.finfo(kind).eps ** 0.25 * jnp.eye(len(middle), dtype=kind)
        tries = jnp.broadcast_to(middle, (len(_MULTIPLES) + len(_SHARES), len(middle)))
        return NewtonState(start.x, middle, axes, tries, middle, worst, trust, worst, jnp.int32(0))

    def _places(self, state: NewtonState) -> Array:
        arms, (first, second) = state.axes.T, np.triu_indices(len(state.middle), 1)
        stencil = jnp.concatenate([0 * arms[:1], arms, -arms, arms[first] + arms[second]])
        return jnp.concatenate([state.middle[None] + stencil, state.tries])

    def ask(self, state: NewtonState, context: StepContext) -> Proposal:
        points = Folding.of(context.box).folded(context.spec.with_reals(self._places(state), 0))
        points = jnp.where(np.array([context.spec.is_integer]), state.start[None], points)
        return Proposal(points, context.live_of(jnp.int32(context.lanes)))

    def tell(self, state: NewtonState, context: StepContext, told: EvaluatedBatch) -> NewtonState:
        values, lane, dim = told.fitness.f, told.best_lane, len(state.middle)
        gains = values[lane] < state.best_value
        best, best_value = select(gains, (self._places(state)[lane], values[lane]), (state.best, state.best_value))
        model = _Model.of(values, state.axes)
        moved, was_right = length_of(best - state.best), values[0] <= state.best_value
        trust = jnp.where(was_right, jnp.maximum(2 * moved, state.trust / 2), jnp.maximum(moved, state.trust / 3))
        trust = jnp.where(state.best_value < jnp.inf, trust, state.trust)
        step, *damped = model.steps(jnp.minimum(trust, 2))
        others = jnp.concatenate([_MULTIPLES.astype(step.dtype)[:, None] * step[None], jnp.stack(damped)])

        # A stencil that stood far above the best point says little about that, so the next one goes back there.
        is_trusted = (values[0] <= best_value + _TRUSTED_RISE * state.promise) & model.is_sound
        promise = jnp.where(is_trusted, model.gain(step), state.promise / 4)
        lengths = model.reaches * (self.width * jnp.sqrt(2 * promise / model.unit / dim)).astype(step.dtype)
        axes = model.axes * jnp.clip(lengths, 100 * jnp.finfo(step.dtype).eps * jnp.abs(best).max(), _WIDEST)[None]
        after = NewtonState(
            start=state.start,
            middle=jnp.where(is_trusted, state.middle + step, best),
            axes=jnp.where(model.is_sound, axes, state.axes / 4),
            tries=jnp.where(model.is_sound, state.middle[None] + others, best[None]),
            best=best,
            best_value=best_value,
            trust=trust,
            promise=promise,
            misses=jnp.where(gains, 0, state.misses + 1),
        )
        return select(told.live == context.lanes, after, state)

    def is_finished(self, state: NewtonState, context: StepContext) -> Array:
        is_flat = state.promise < jnp.finfo(context.spec.value_type).eps * jnp.abs(state.best_value)
        return is_flat | (state.misses >= _MOST_MISSES)

    def needs(self, job: Job) -> Needs:
        return Needs(lanes_for(job))


class _Model(NamedTuple):
    """A convex quadratic, which rises by half a `unit` over each of its `reaches` along its `axes`."""

    unit: Array
    axes: Array
    reaches: Array
    slopes: Array
    """The slope along each axis, in units for each reach."""
    is_sound: Array

    @staticmethod
    def of(values: Array, arms: Array) -> "_Model":
        dim, kind = len(arms), arms.dtype
        rises = values[1 : math.comb(dim + 2, 2)] - values[0]
        unit = jnp.max(jnp.abs(rises))
        is_sound = (unit > 0) & (unit < jnp.inf)
        ahead, behind, pairs = jnp.split(jnp.where(is_sound, rises / unit, 1).astype(kind), [dim, 2 * dim])
        first, second = np.triu_indices(dim, 1)
        upper = jnp.zeros((dim, dim), kind).at[first, second].set(pairs - ahead[first] - ahead[second])
        curvatures, turn = jnp.linalg.eigh(upper + upper.T + jnp.diag(ahead + behind))
        rounding = jnp.where(is_sound, 4 * jnp.finfo(values.dtype).eps * jnp.abs(values[0]) / unit, 0).astype(kind)
        least = jnp.maximum(jnp.finfo(kind).eps ** 0.6 * jnp.max(jnp.abs(curvatures)), rounding + tiny(kind) ** 0.25)
        whitening = turn / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), least))[None]
        axes, reaches, back = jnp.linalg.svd(product(arms, whitening))
        slopes = product(back, product((ahead - behind) / 2, whitening))
        return _Model(unit, axes, reaches, slopes, is_sound & jnp.all(reaches > 0))

    def steps(self, trust: Array) -> Array:
        """The best step within `trust`, and then those within shares of its length."""
        shares = (self.reaches / jnp.max(self.reaches)) ** 2
        exponents = jnp.linspace(-4, 9 - jnp.log(jnp.min(shares)), _DAMPINGS, dtype=shares.dtype)
        dampings = jnp.exp(exponents).at[0].set(0)
        steps = -(self.reaches * self.slopes)[None] / (1 + dampings[:, None] * shares[None])
        lengths = length_of(steps)

        def within(limits: Array) -> Array:
            return jnp.minimum(jnp.sum(lengths[None] > limits[:, None], axis=1, dtype=jnp.int32), _DAMPINGS - 1)

        longest = within(trust[None])
        chosen = jnp.concatenate([longest, within(lengths[longest] * _SHARES.astype(lengths.dtype))])
        return product(steps[chosen], self.axes.T)

    def gain(self, step: Array) -> Array:
        along = product(step, self.axes) / self.reaches
        return -self.unit * product(self.slopes + along / 2, along).astype(self.unit.dtype)
