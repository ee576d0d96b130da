"""A descent on exact derivatives, which come with each point that it tries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.box import Box
from jaxde.core.pytree import pytree, static
from jaxde.stages.descent.line_search import LineSearch, Place, Walk, lengths_for
from jaxde.stages.giving_up import Pace
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.lanes import select

_MOST_MISSES, _HOPELESS, _MOST_GROWTH = 10, 10, 4


def usual_length(dim: int) -> int:
    """The steps that one descent is allowed."""
    return 100 + 20 * dim


class GradientDescentState(NamedTuple):
    walk: Walk
    is_finished: Array
    pace: Pace
    keeps_off_bounds: Array
    """A slope that is infinite on a bound, as a root's is at 0, spoils all the others in forward mode."""
    is_correcting: Array
    corrected: Array
    """The last try, brought back to the constraints: a straight line leaves curved ones, however good its aim."""


def _is_on_bound(x: Array, box: Box) -> Array:
    inner = box.a_hair_inside()
    return (x <= inner.lower) | (x >= inner.upper)


def _without_singular(jacobian: Array, x: Array, box: Box) -> Array:
    """NaN, which holds it, for a variable on a bound whose slope dwarfs all else."""
    is_on_bound, sizes = _is_on_bound(x, box)[None], jnp.abs(jacobian)
    rest = jnp.sum(jnp.where(is_on_bound, 0, sizes), axis=1, keepdims=True)
    is_singular = is_on_bound & (rest > 0) & (sizes * jnp.finfo(x.dtype).eps ** 0.4 > rest)
    return jnp.where(is_singular, jnp.nan, jacobian)


@pytree
class GradientDescent(Stage[GradientDescentState]):
    title = "a descent on derivatives"

    cost: int = static()
    """The evaluations that a point with its derivatives counts as."""
    reach: float = static(default=0.1)
    lengths: int = static(default=1)
    """How many step lengths it tries at once."""

    def init(self, context: StepContext) -> GradientDescentState:
        no = jnp.array(False)
        return GradientDescentState(
            LineSearch(context, self.reach).at(context.best_x), no, Pace.at_start(context), no, no, context.best_x
        )

    def begin(self, state: GradientDescentState, context: StepContext, start: Centre) -> GradientDescentState:
        walk = LineSearch(context, self.reach).at(start.x)
        return self.init(context)._replace(walk=walk, keeps_off_bounds=state.keeps_off_bounds)

    def ask(self, state: GradientDescentState, context: StepContext) -> Proposal:
        points = LineSearch(context, self.reach).along(state.walk, lengths_for(context.lanes, context))
        points = jnp.where(state.is_correcting, state.corrected[None], points)
        points = jnp.where(state.keeps_off_bounds, context.box.a_hair_inside().clip(points), points)
        return Proposal(points, context.live_of(jnp.int32(self.lengths)), wants_jacobian=context.room >= self.cost)

    def tell(self, state: GradientDescentState, context: StepContext, told: EvaluatedBatch) -> GradientDescentState:
        assert told.jacobian is not None
        line_search = LineSearch(context, self.reach)
        kind = context.spec.value_type
        one = jnp.ones(1, context.spec.dtype)
        parts, tolerances = told.values.parts.astype(kind), told.values.eq_tol.astype(kind)
        places = jax.tree.map(lambda rows: rows[: self.lengths], Place(told.points, parts, tolerances, told.fitness))
        walk, moves = line_search.tried(
            state.walk, places, lengths_for(self.lengths, context), told.mask[: self.lengths]
        )
        lane = lax.argmax(jnp.all(places.x == walk.here.x[None], axis=1), 0, jnp.int32) if self.lengths > 1 else 0
        tried, jacobian = jax.tree.map(lambda rows: rows[lane], (places, told.jacobian))
        jacobian = jacobian.astype(kind) * context.box.half_width
        is_spoilt = ~state.keeps_off_bounds & ~tried.fitness.failed & ~jnp.all(jnp.isfinite(jacobian))
        is_spoilt &= jnp.any(_is_on_bound(tried.x, context.box))
        jacobian = jnp.where(state.keeps_off_bounds, _without_singular(jacobian, tried.x, context.box), jacobian)
        if context.spec.constraints:
            corrects = ~moves & ~state.is_correcting & ~tried.fitness.failed & (tried.fitness.violation > 0)
            aimed = line_search.aimed(walk._replace(here=tried), jacobian.at[0].set(jnp.where(moves, jacobian[0], 0)))
            after = state._replace(is_correcting=corrects, corrected=line_search.along(aimed, one)[0])
            aimed = aimed._replace(length=jnp.minimum(_MOST_GROWTH * state.walk.length, 1))
            walk = select(moves, aimed, select(corrects, state.walk, walk))
        else:
            pace = state.pace.after(state.walk.here.fitness, walk.here.fitness, walk.move, moves)
            after = state._replace(pace=pace, is_finished=pace.is_hopeless(walk.here.fitness, _HOPELESS, context))
            walk = select(moves, line_search.aimed(walk, jacobian), walk)
        is_finished = (
            after.is_finished | (walk.misses >= max(_MOST_MISSES // self.lengths, 3)) | line_search.is_flat(walk)
        )
        after = after._replace(walk=walk, is_finished=is_finished)
        return select(told.live > 0, select(is_spoilt, state._replace(keeps_off_bounds=is_spoilt), after), state)

    def is_finished(self, state: GradientDescentState, context: StepContext) -> Array:
        return state.is_finished

    def centre(self, state: GradientDescentState, context: StepContext) -> Centre:
        return Centre.at(state.walk.here.x)

    def needs(self, job: Job) -> Needs:
        return Needs(self.lengths, jacobian_cost=self.cost, jacobian_lanes=self.lengths)

    def usual_steps(self, job: Job, lanes: int) -> int:
        return -(-job.budget // (job.jacobian_cost or lanes))
