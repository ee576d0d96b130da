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


def shares(now: StepContext) -> Array:
    """A random share of each side. All that begins at one moment gets the same, so it is compiled once."""
    return now.random(BEGINNING).uniform(1, now.spec.dim, dtype=now.spec.dtype)


def _random_point(now: StepContext, share: float) -> Array:
    """A point in the middle `share` of each side."""
    return now.box.clip(now.box.at(0.5 + share * (shares(now) - 0.5)))[0]


def anywhere(now: StepContext, left_at: Centre) -> Centre:
    return Centre.at(_random_point(now, 0.8))


def at_best(now: StepContext, left_at: Centre) -> Centre:
    """The best point. With none yet, one near the centre, which on average is nearest to the minimum."""
    return Centre.at(jnp.where(now.best.is_blank, _random_point(now, _MIDDLE), now.best_x))


def just_at_best(now: StepContext, left_at: Centre) -> Centre:
    """The best point, for a stage that is to take its shortest steps."""
    return Centre(now.best_x, jnp.full((), 1e-9, now.spec.dtype))


def closely_at_best(now: StepContext, left_at: Centre) -> Centre:
    """The best point, on a scale that is short, but well above the steps of a finite difference."""
    return Centre(now.best_x, jnp.cbrt(jnp.finfo(now.spec.dtype).eps))


def widely_at_best(now: StepContext, left_at: Centre) -> Centre:
    return Centre(now.best_x, jnp.full((), _WIDE, now.spec.dtype))


def _ends_reached(now: StepContext) -> tuple[Array, Array]:
    """Which real variables of the best point lie on their lower bound, and which on their upper one."""
    z, is_real = now.box.centred(now.best_x[None])[0], ~np.array(now.spec.is_integer)
    return is_real & (z < _ON_BOUND - 1), is_real & (z > 1 - _ON_BOUND)


def is_on_bound(began_at: Array, now: StepContext) -> Array:
    return jnp.any(jnp.logical_or(*_ends_reached(now)))


def across_bounds(now: StepContext, left_at: Centre) -> Centre:
    """The best point, with each variable that is on one bound put on the other. For an angle that is the same place."""
    is_low, is_high = _ends_reached(now)
    return Centre.at(jnp.where(is_low, now.box.upper, jnp.where(is_high, now.box.lower, now.best_x)))


def where_left(now: StepContext, left_at: Centre) -> Centre:
    """The centre of the stage before, and as widely spread."""
    return left_at


def near_best(now: StepContext, left_at: Centre) -> Centre:
    """A random way off the best point, at any scale from half a side down to a thousandth of that."""
    u = shares(now)
    low_digits = 1024 * u[0, 0] - jnp.floor(1024 * u[0, 0])
    offset = jnp.exp(-7 * low_digits) * (3 * u - 1.5)
    hopped = now.box.clip(now.best_x[None] + offset * now.box.half_width)[0]
    return Centre.at(jnp.where(jnp.array(now.spec.is_integer), now.best_x, hopped))


def at_or_near_best(now: StepContext, left_at: Centre) -> Centre:
    """The best point if it is only a few batches old, and otherwise a random way off it."""
    is_new = now.spent - now.improved_at < _NEW * (now.spec.batch or 1)
    return select(is_new, at_best(now, left_at), near_best(now, left_at))


def other_integers(now: StepContext, left_at: Centre) -> Centre:
    """The best point with its integers changed once or twice, for a descent to fit the reals again."""
    random = now.random(BEGINNING)
    once = _with_a_change(now.best_x, random, now)
    return Centre.at(jnp.where(random.uniform() < _TWICE, _with_a_change(once, random, now), once))


def _with_a_change(x: Array, random: Stream, now: StepContext) -> Array:
    """Change one integer, or exchange two."""
    numbers = jnp.arange(now.spec.dim, dtype=jnp.int32)
    anywhere, u = now.box.at(random.uniform(1, now.spec.dim, dtype=now.spec.dtype))[0], random.uniform(4)
    integers = jnp.asarray(now.spec.integers)
    one = take(integers, uniform_index(u[0], len(integers)))
    step = now.whole_steps * jnp.where(u[1] < 0.5, 1, -1)
    beside = jnp.where(now.box.holds((x + step)[None])[0], x + step, x - step)
    changed = jnp.where(numbers == one, jnp.where(now.spec.is_label | (u[2] < 0.5), anywhere, beside), x)
    # An exchange keeps a sum or a set as it is. The partner has the same range, and another value.
    is_alike = (now.box.lower == now.box.lower[one]) & (now.box.upper == now.box.upper[one]) & (x != x[one])
    scores = jnp.where(is_alike & np.array(now.spec.is_integer), random.uniform(now.spec.dim), 0)
    other = lax.argmax(scores, 0, jnp.int32)
    exchanged = jnp.where(numbers == one, x[other], jnp.where(numbers == other, x[one], x))
    exchanges = (scores[other] > 0) & (u[3] < _EXCHANGES * (2 if now.spec.constraints else 1))
    return now.box.clip(jnp.where(exchanges, exchanged, changed)[None])[0]


@pytree
class Given(Stage[Array]):
    """Evaluates the points of `x0`. Its state is how many have their values."""

    title = "the points of x0"

    def init(self, now: StepContext) -> Array:
        return jnp.int32(0)

    def begin(self, state: Array, now: StepContext, start: Centre) -> Array:
        return jnp.int32(0)

    def ask(self, state: Array, now: StepContext) -> Proposal:
        points = take(now.x0, now.next_of_round(state, len(now.x0)))
        return Proposal(points, now.live_of(len(now.x0) - state))

    def tell(self, state: Array, now: StepContext, told: EvaluatedBatch) -> Array:
        return state + told.live

    def is_finished(self, state: Array, now: StepContext) -> Array:
        return state == len(now.x0)

    def is_due(self, state: Array, now: StepContext) -> Array:
        """False for a run that is taken up again after it has evaluated them."""
        return now.spent < now.spec.given
