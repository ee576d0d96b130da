"""Copies of one stage in the same batches, each of which starts again as soon as it is done."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.stages.giving_up import MEMORY, trails
from jaxde.stages.samples import Start
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels import loops
from jaxde_kernels.lanes import select, when
from jaxde_kernels.limits import finite

_GRACE = 4  # rounds


class Copy(NamedTuple):
    inner: Any
    best: Fitness
    """The copy's best since it last started. Its gain and age count from there too."""
    gain: Array
    """A fading sum of its gains in the last few rounds."""
    age: Array
    starts: Array


@pytree
class ManyStarts(Stage[Copy]):
    """Copies of a stage, which must use all of its lanes in every batch, and no keys of its own choosing."""

    stage: Stage[Any]
    hopeless: float
    """A copy starts again if it trails the best point by this many times what it has gained lately."""
    count: int = static()
    lanes_each: int = static()
    first_start: Start = static()
    other_starts: Start = static()
    """Where the first copy begins again, and where the others begin."""

    def _each(self, work: Callable[..., Any], context: StepContext, *stacked: Any) -> Any:
        """`work(number, context, *rows)` for every copy."""
        numbers = jnp.arange(self.count, dtype=jnp.int32)
        seeds = jax.vmap(context.seeds_of_part)(numbers)

        def of_copy(number: Array, seeds: dict[str, Any], *rows: Any) -> Any:
            return work(number, dataclasses.replace(context, lanes=self.lanes_each, **seeds), *rows)

        with loops.looping(None):
            return jax.vmap(of_copy)(numbers, seeds, *stacked)

    def _fresh(self, inner: Any, context: StepContext, starts: Array) -> Copy:
        return Copy(inner, context.spec.worst(), jnp.zeros((), context.spec.value_type), jnp.int32(0), starts)

    def init(self, context: StepContext) -> Copy:
        return self._each(lambda _, context: self._fresh(self.stage.init(context), context, jnp.int32(0)), context)

    def _begun(self, first_start: Centre, number: Array, context: StepContext, copy: Copy) -> Copy:
        start = select(number == 0, first_start, self.other_starts(context, first_start))
        return self._fresh(self.stage.begin(copy.inner, context, start), context, copy.starts + 1)

    def begin(self, state: Copy, context: StepContext, start: Centre) -> Copy:
        return self._each(partial(self._begun, start), context, state)

    def ask(self, state: Copy, context: StepContext) -> Proposal:
        asked = self._each(lambda _, context, copy: self.stage.ask(copy.inner, context), context, state)
        points, wants = asked.points.reshape(-1, context.spec.dim), jax.tree.map(jnp.any, asked.wants_jacobian)
        spare = jnp.zeros((context.lanes - len(points), context.spec.dim), points.dtype)
        return Proposal(jnp.concatenate([points, spare]), context.live_of(jnp.int32(len(points))), asked.notes, wants)

    def tell(self, state: Copy, context: StepContext, told: EvaluatedBatch) -> Copy:
        def tell_one(number: Array, context: StepContext, copy: Copy, notes: Any) -> Copy:
            first = number * self.lanes_each
            is_whole = told.live >= first + self.lanes_each
            own = told.part(first + context.lane_numbers, jnp.where(is_whole, self.lanes_each, jnp.int32(0)), notes)
            latest = own.fitness.best(own.mask)
            best = select(latest.beats(copy.best), latest, copy.best)
            gain = MEMORY * copy.gain + jnp.where(copy.best.failed, 0, finite(jnp.abs(copy.best.f - best.f)))
            after = Copy(self.stage.tell(copy.inner, context, own), best, gain, copy.age + 1, copy.starts)
            is_hopeless = trails(best, gain, self.hopeless, context) & (after.age >= _GRACE)
            is_over = is_whole & (self.stage.is_finished(after.inner, context) | is_hopeless)
            start = self.first_start(context, Centre.at(context.best_x))
            return when(is_over, partial(self._begun, start, number, context, after), select(is_whole, after, copy))

        return self._each(tell_one, context, state, told.notes)

    def generations(self, state: Copy) -> Array:
        return self.stage.generations(jax.tree.map(lambda leaf: leaf[0], state.inner))

    def fresh_starts(self, state: Copy) -> Array:
        return state.starts[0]

    def diagnostics(self, state: Copy, context: StepContext) -> dict[str, Array]:
        return {"starts": jnp.sum(state.starts, dtype=jnp.int32)}

    def describe(self, job: Job) -> list[str]:
        first, *more = self.stage.describe(job)
        return [f"{first}, {self.count:,} at once, each starting again when it is done", *more]

    def needs(self, job: Job) -> Needs:
        needs, lanes = self.stage.needs(job), self.count * self.lanes_each
        return needs._replace(lanes=lanes, widest=0, jacobian_lanes=lanes if needs.jacobian_cost else 0)
