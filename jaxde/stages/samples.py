"""Points that depend on no other's value: where stages begin, and the user's own."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.pytree import pytree
from jaxde.stages.stage import BEGINNING, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde_kernels.bits import Stream
from jaxde_kernels.indices import uniform_index
from jaxde_kernels.lanes import select
from jaxde_kernels.masked import take

_MIDDLE, _WIDE, _EXCHANGES, _TWICE, _NEW = 0.1, 0.3, 0.35, 0.3, 6
_ON_BOUND = 1e-4  # in half sides

Start = Callable[[StepContext, Centre], Centre]
"""Chooses where a phase begins, given where the one before it left off."""


def shares(context: StepContext) -> Array:
    """A random share of each side. All that begins at one moment gets the same, so it is compiled once."""
    return context.random(BEGINNING).uniform(1, context.spec.dim, dtype=context.spec.dtype)


def _random_point(context: StepContext, share: float) -> Array:
    """A point in the middle `share` of each side."""
    return context.box.clip(context.box.at(0.5 + share * (shares(context) - 0.5)))[0]


def anywhere(context: StepContext, left_at: Centre) -> Centre:
    return Centre.at(_random_point(context, 0.8))


def at_best(context: StepContext, left_at: Centre) -> Centre:
    """The best point. With none yet, one near the centre, which on average is nearest to the minimum."""
    return Centre.at(jnp.where(context.best.is_blank, _random_point(context, _MIDDLE), context.best_x))


def just_at_best(context: StepContext, left_at: Centre) -> Centre:
    """The best point, for a stage that is to take its shortest steps."""
    return Centre(context.best_x, jnp.full((), 1e-9, context.spec.dtype))


def closely_at_best(context: StepContext, left_at: Centre) -> Centre:
    """The best point, on a scale that is short, but well above the steps of a finite difference."""
    return Centre(context.best_x, jnp.cbrt(jnp.finfo(context.spec.dtype).eps))


def widely_at_best(context: StepContext, left_at: Centre) -> Centre:
    return Centre(context.best_x, jnp.full((), _WIDE, context.spec.dtype))


def _ends_reached(context: StepContext) -> tuple[Array, Array]:
    """Which real variables of the best point lie on their lower bound, and which on their upper one."""
    z, is_real = context.box.centred(context.best_x[None])[0], ~np.array(context.spec.is_integer)
    return is_real & (z < _ON_BOUND - 1), is_real & (z > 1 - _ON_BOUND)


def is_on_bound(began_at: Array, context: StepContext) -> Array:
    return jnp.any(jnp.logical_or(*_ends_reached(context)))


def across_bounds(context: StepContext, left_at: Centre) -> Centre:
    """The best point, with each variable that is on one bound put on the other. For an angle that is the same place."""
    is_low, is_high = _ends_reached(context)
    return Centre.at(jnp.where(is_low, context.box.upper, jnp.where(is_high, context.box.lower, context.best_x)))


def where_left(context: StepContext, left_at: Centre) -> Centre:
    """The centre of the stage before, and as widely spread."""
    return left_at


def near_best(context: StepContext, left_at: Centre) -> Centre:
    """A random way off the best point, at any scale from half a side down to a thousandth of that."""
    u = shares(context)
    low_digits = 1024 * u[0, 0] - jnp.floor(1024 * u[0, 0])
    offset = jnp.exp(-7 * low_digits) * (3 * u - 1.5)
    hopped = context.box.clip(context.best_x[None] + offset * context.box.half_width)[0]
    return Centre.at(jnp.where(jnp.array(context.spec.is_integer), context.best_x, hopped))


def at_or_near_best(context: StepContext, left_at: Centre) -> Centre:
    """The best point if it is only a few batches old, and otherwise a random way off it."""
    is_new = context.spent - context.improved_at < _NEW * (context.spec.batch or 1)
    return select(is_new, at_best(context, left_at), near_best(context, left_at))


def other_integers(context: StepContext, left_at: Centre) -> Centre:
    """The best point with its integers changed once or twice, for a descent to fit the reals again."""
    random = context.random(BEGINNING)
    once = _with_a_change(context.best_x, random, context)
    return Centre.at(jnp.where(random.uniform() < _TWICE, _with_a_change(once, random, context), once))


def _with_a_change(x: Array, random: Stream, context: StepContext) -> Array:
    """Change one integer, or exchange two."""
    numbers = jnp.arange(context.spec.dim, dtype=jnp.int32)
    anywhere, u = context.box.at(random.uniform(1, context.spec.dim, dtype=context.spec.dtype))[0], random.uniform(4)
    integers = jnp.asarray(context.spec.integers)
    one = take(integers, uniform_index(u[0], len(integers)))
    step = context.whole_steps * jnp.where(u[1] < 0.5, 1, -1)
    beside = jnp.where(context.box.holds((x + step)[None])[0], x + step, x - step)
    changed = jnp.where(numbers == one, jnp.where(context.spec.is_label | (u[2] < 0.5), anywhere, beside), x)
    # An exchange keeps a sum or a set as it is. The partner has the same range, and another value.
    is_alike = (
        (context.box.lower == context.box.lower[one]) & (context.box.upper == context.box.upper[one]) & (x != x[one])
    )
    scores = jnp.where(is_alike & np.array(context.spec.is_integer), random.uniform(context.spec.dim), 0)
    other = lax.argmax(scores, 0, jnp.int32)
    exchanged = jnp.where(numbers == one, x[other], jnp.where(numbers == other, x[one], x))
    exchanges = (scores[other] > 0) & (u[3] < _EXCHANGES * (2 if context.spec.constraints else 1))
    return context.box.clip(jnp.where(exchanges, exchanged, changed)[None])[0]


@pytree
class Given(Stage[Array]):
    """Evaluates the points of `x0`. Its state is how many have their values."""

    title = "the points of x0"

    def init(self, context: StepContext) -> Array:
        return jnp.int32(0)

    def begin(self, state: Array, context: StepContext, start: Centre) -> Array:
        return jnp.int32(0)

    def ask(self, state: Array, context: StepContext) -> Proposal:
        points = take(context.x0, context.next_of_round(state, len(context.x0)))
        return Proposal(points, context.live_of(len(context.x0) - state))

    def tell(self, state: Array, context: StepContext, told: EvaluatedBatch) -> Array:
        return state + told.live

    def is_finished(self, state: Array, context: StepContext) -> Array:
        return state == len(context.x0)

    def is_due(self, state: Array, context: StepContext) -> Array:
        """False for a run that is taken up again after it has evaluated them."""
        return context.spent < context.spec.given
