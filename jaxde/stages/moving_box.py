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
from jaxde.stages.wrappers import StageWrapper, WrapperState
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

    def own_at_start(self, own: Any, context: StepContext) -> Window:
        """A run that is taken up again may have left its home."""
        home = context.space.searched_first
        assert home is not None
        near_best = _around(context.best_x, home.half_width[0], context.box)
        both = Box(jnp.minimum(home.lower, near_best.lower), jnp.maximum(home.upper, near_best.upper))
        box = select(context.spent > 0, both, home)
        return Window(box, box.half_width[0], context.x0, context.spent, jnp.int32(0))

    def _inside(self, window: Window, context: StepContext) -> StepContext:
        return dataclasses.replace(
            context, box=window.box, x0=window.x0, best_x=window.box.clip(context.best_x[None])[0]
        )

    def init(self, context: StepContext) -> WrapperState:
        window = self.own_at_start(None, context)
        return WrapperState(self.stage.init(self._inside(window, context)), window)

    def begin(self, state: WrapperState, context: StepContext, start: Centre) -> WrapperState:
        return state._replace(inner=self.stage.begin(state.inner, self._inside(state.own, context), start))

    def ask(self, state: WrapperState, context: StepContext) -> Proposal:
        asked = super().ask(state, self._inside(state.own, context))
        return asked._replace(points=state.own.box.clip(asked.points.astype(context.spec.dtype)))

    def tell(self, state: WrapperState, context: StepContext, told: EvaluatedBatch) -> WrapperState:
        window, state = state.own, super().tell(state, self._inside(state.own, context), told)
        centre = self.centre(state, context).x
        lead = centre if self.is_noisy else context.best_x  # under noise the best sample is only the luckiest
        is_blocked = jnp.any(_edges(lead, _AT_EDGE, window, context) & _edges(centre, _NEAR_EDGE, window, context))
        is_stalled = context.spent - jnp.maximum(context.improved_at, window.opened_at) > _STALLED * self.budget
        has_reason = jnp.any(_edges(lead, jnp.where(context.best.failed, 2, _OFF_CENTRE), window, context))
        is_stuck = is_stalled & has_reason & (context.best.failed | (not self.is_noisy))
        moves = (is_blocked & ~context.best.failed | is_stuck) & (context.spent > window.opened_at) & (context.room > 0)
        return when(moves, lambda: self._moved(state, lead, context), state)

    def _moved(self, state: WrapperState, centre: Array, context: StepContext) -> WrapperState:
        """The stage starts afresh, with the new centre as its `x0`."""
        reach = jnp.minimum(state.own.reach, context.box.half_width[0] / 2) * _GROWTH
        box = _around(centre, reach, context.box)
        window = Window(box, reach, box.clip(context.x0.at[0].set(centre)), context.spent, self.generations(state))
        inside = dataclasses.replace(self._inside(window, context), seed=fold(context.seed, context.spent))
        return WrapperState(self.stage.begin(self.stage.init(inside), inside, Centre.at(centre)), window)

    def is_finished(self, state: WrapperState, context: StepContext) -> Array:
        return super().is_finished(state, self._inside(state.own, context))

    def generations(self, state: WrapperState) -> Array:
        return super().generations(state) + state.own.generations

    def centre(self, state: WrapperState, context: StepContext) -> Centre:
        return super().centre(state, self._inside(state.own, context))

    def diagnostics(self, state: WrapperState, context: StepContext) -> dict[str, Array]:
        return super().diagnostics(state, self._inside(state.own, context))

    def describe(self, job: Job) -> list[str]:
        return [*super().describe(job), "It begins again in a larger box whenever the edge is in the way."]

    def most_steps(self, job: Job, lanes: int) -> int:
        return job.budget


def _around(centre: Array, reach: Array, bounds: Box) -> Box:
    return Box(jnp.maximum(centre - reach, bounds.lower), jnp.minimum(centre + reach, bounds.upper))


def _edges(x: Array, within: Array | float, window: Window, context: StepContext) -> Array:
    """For each variable's two sides, whether `x` is so near to the window's edge, and the bounds go on beyond it."""
    box, half_step = window.box, (0.5 * np.array(context.spec.is_integer)).astype(x.dtype)
    gaps = jnp.stack([x - box.lower, box.upper - x]) - half_step[None]
    return (gaps <= within * box.half_width) & jnp.stack([box.lower > context.box.lower, box.upper < context.box.upper])
