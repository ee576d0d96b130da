"""A search with no box to speak of: its stage sees a window, which moves and grows when its edge is in the way."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.box import Box
from jaxde.core.pytree import pytree, static
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Proposal, StepContext
from jaxde.stages.wrappers import Nested, StageWrapper
from jaxde_kernels.bits import fold
from jaxde_kernels.lanes import select, when

_GROWTH = 4
# How near to an edge, in half sides: the best point, the stage's centre, and a best point that has stopped improving.
_AT_EDGE, _NEAR_EDGE, _OFF_CENTRE = 0.04, 0.1, 0.5
_STALLED = 0.05  # of the budget


class Window(NamedTuple):
    box: Box
    reach: Array
    """The distance from the window's centre to its edges, if no bound were in the way."""
    x0: Array
    opened_at: Array
    generations: Array
    """The generations completed in earlier windows."""


@pytree
class MovingBox(StageWrapper):
    budget: int
    is_noisy: bool = static()

    def own_at_start(self, own: Any, now: StepContext) -> Window:
        """A run that is taken up again may have left its home."""
        home = now.space.searched_first
        assert home is not None
        near_best = _around(now.best_x, home.half_width[0], now.box)
        both = Box(jnp.minimum(home.lower, near_best.lower), jnp.maximum(home.upper, near_best.upper))
        box = select(now.spent > 0, both, home)
        return Window(box, box.half_width[0], now.x0, now.spent, jnp.int32(0))

    def _inside(self, window: Window, now: StepContext) -> StepContext:
        return dataclasses.replace(now, box=window.box, x0=window.x0, best_x=window.box.clip(now.best_x[None])[0])

    def init(self, now: StepContext) -> Nested:
        window = self.own_at_start(None, now)
        return Nested(self.stage.init(self._inside(window, now)), window)

    def begin(self, state: Nested, now: StepContext, start: Centre) -> Nested:
        return state._replace(inner=self.stage.begin(state.inner, self._inside(state.own, now), start))

    def ask(self, state: Nested, now: StepContext) -> Proposal:
        asked = super().ask(state, self._inside(state.own, now))
        return asked._replace(points=state.own.box.clip(asked.points.astype(now.spec.dtype)))

    def tell(self, state: Nested, now: StepContext, told: EvaluatedBatch) -> Nested:
        window, state = state.own, super().tell(state, self._inside(state.own, now), told)
        centre = self.centre(state, now).x
        lead = centre if self.is_noisy else now.best_x  # under noise the best sample is only the luckiest
        is_blocked = jnp.any(_edges(lead, _AT_EDGE, window, now) & _edges(centre, _NEAR_EDGE, window, now))
        is_stalled = now.spent - jnp.maximum(now.improved_at, window.opened_at) > _STALLED * self.budget
        has_reason = jnp.any(_edges(lead, jnp.where(now.best.failed, 2, _OFF_CENTRE), window, now))
        is_stuck = is_stalled & has_reason & (now.best.failed | (not self.is_noisy))
        moves = (is_blocked & ~now.best.failed | is_stuck) & (now.spent > window.opened_at) & (now.room > 0)
        return when(moves, lambda: self._moved(state, lead, now), state)

    def _moved(self, state: Nested, centre: Array, now: StepContext) -> Nested:
        """The stage starts afresh, with the new centre as its `x0`."""
        reach = jnp.minimum(state.own.reach, now.box.half_width[0] / 2) * _GROWTH
        box = _around(centre, reach, now.box)
        window = Window(box, reach, box.clip(now.x0.at[0].set(centre)), now.spent, self.generations(state))
        inside = dataclasses.replace(self._inside(window, now), seed=fold(now.seed, now.spent))
        return Nested(self.stage.begin(self.stage.init(inside), inside, Centre.at(centre)), window)

    def is_finished(self, state: Nested, now: StepContext) -> Array:
        return super().is_finished(state, self._inside(state.own, now))

    def generations(self, state: Nested) -> Array:
        return super().generations(state) + state.own.generations

    def centre(self, state: Nested, now: StepContext) -> Centre:
        return super().centre(state, self._inside(state.own, now))

    def diagnostics(self, state: Nested, now: StepContext) -> dict[str, Array]:
        return super().diagnostics(state, self._inside(state.own, now))

    def describe(self, job: Job) -> list[str]:
        return [*super().describe(job), "It begins again in a larger box whenever the edge is in the way."]

    def most_steps(self, job: Job, lanes: int) -> int:
        return job.budget


def _around(centre: Array, reach: Array, bounds: Box) -> Box:
    return Box(jnp.maximum(centre - reach, bounds.lower), jnp.minimum(centre + reach, bounds.upper))


def _edges(x: Array, within: Array | float, window: Window, now: StepContext) -> Array:
    """For each variable's two sides, whether `x` is so near to the window's edge, and the bounds go on beyond it."""
    box, half_step = window.box, (0.5 * np.array(now.spec.is_integer)).astype(x.dtype)
    gaps = jnp.stack([x - box.lower, box.upper - x]) - half_step[None]
    return (gaps <= within * box.half_width) & jnp.stack([box.lower > now.box.lower, box.upper < now.box.upper])
