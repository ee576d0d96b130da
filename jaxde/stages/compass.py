"""Compass search over the integer variables, with the reals held.

A round tries each integer a step up and a step down from one base point, and then all the moves that gained at once.
A step that fails is halved. A label has no steps, so it tries the other labels in turn.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.stages.spec import Job
from jaxde.stages.stage import Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.lanes import select, when
from jaxde_kernels.masked import compact, put, take


class CompassState(NamedTuple):
    base: Array
    base_fitness: Fitness
    first_labels: Array
    steps: Array
    """Each integer's step, or for a label how far round it is from the first one. It is 0 once that is done."""
    probes: Array
    """Where this round takes each variable: a row of steps up, and one of steps down."""
    wanted: Array
    """The probes that are worth a try, as positions in that table."""
    length: Array
    fitness: Fitness
    told: Array
    joint: Array
    is_joining: Array
    rounds: Array


@pytree
class CompassSearch(Stage[CompassState]):
    title = "a compass search over the integers"

    def init(self, context: StepContext) -> CompassState:
        dim, zero = context.spec.dim, jnp.int32(0)
        table = (
            jnp.zeros((2, dim), context.spec.dtype),
            jnp.zeros(2 * dim, jnp.int32),
            zero,
            context.spec.worst(2 * dim),
            zero,
        )
        return CompassState(
            context.best_x,
            context.best,
            context.best_x,
            0 * context.best_x,
            *table,
            context.best_x,
            jnp.array(False),
            zero,
        )

    def begin(self, state: CompassState, context: StepContext, start: Centre) -> CompassState:
        """The start's spread sets the first steps. With none, they are a quarter of each range."""
        values = jnp.rint(2 * context.box.half_width[0] / context.whole_steps)
        steps = jnp.where(context.spec.is_label, values // 2, jnp.ceil(start.spread_or(0.5) * (values - 1) / 2))
        steps = jnp.where(np.array(context.spec.is_integer), steps, 0)
        state = self._next_round(state._replace(first_labels=start.x, steps=steps), context)
        is_first = context.best.is_blank  # then the start needs a value first
        return state._replace(joint=start.x, is_joining=is_first, length=jnp.where(is_first, 0, state.length))

    def _next_round(self, state: CompassState, context: StepContext) -> CompassState:
        box = context.box
        base = context.best_x[None]
        both_ways = jnp.array([[1], [-1]], context.spec.dtype) * state.steps[None]
        labels = box.lower[None] + jnp.mod(state.first_labels[None] + both_ways - box.lower[None], 2 * box.half_width)
        unit = context.whole_steps[None]
        probes = jnp.where(context.spec.is_label[None], labels, box.clip(base + both_ways * unit))
        is_new = (state.steps[None] > 0) & (jnp.abs(probes - base) > 0.6 * unit)
        is_wanted = jnp.concatenate([is_new[0], is_new[1] & (probes[1] != probes[0])])
        return state._replace(
            base=context.best_x,
            base_fitness=context.best,
            probes=probes,
            wanted=compact(jnp.arange(len(is_wanted), dtype=jnp.int32), is_wanted, len(is_wanted)),
            length=jnp.sum(is_wanted, dtype=jnp.int32),
            fitness=context.spec.worst(len(is_wanted)),
            told=jnp.int32(0),
            is_joining=jnp.array(False),
        )

    def _places(self, state: CompassState, context: StepContext) -> Array:
        return take(state.wanted, context.next_of_round(state.told, len(state.wanted)))

    def ask(self, state: CompassState, context: StepContext) -> Proposal:
        places = self._places(state, context)
        is_moved = (places % context.spec.dim)[:, None] == jnp.arange(context.spec.dim, dtype=jnp.int32)[None]
        points = jnp.where(is_moved & (state.length > 0), take(state.probes.ravel(), places)[:, None], state.base[None])
        waiting = jnp.where(state.is_joining, 1, jnp.maximum(state.length - state.told, 1))
        return Proposal(jnp.where(state.is_joining, state.joint[None], points), context.live_of(waiting))

    def tell(self, state: CompassState, context: StepContext, told: EvaluatedBatch) -> CompassState:
        places, is_probe = self._places(state, context), told.mask & ~state.is_joining
        fitness = jax.tree.map(lambda old, new: put(old, places, new, is_probe), state.fitness, told.fitness)
        state = state._replace(fitness=fitness, told=state.told + told.live)

        def concluded() -> CompassState:
            up, down = (fitness.map(lambda column, row=row: column.reshape(2, -1)[row]) for row in (0, 1))
            gains = select(down.beats(up), down, up).beats(state.base_fitness)
            joint = jnp.where(gains, jnp.where(down.beats(up), state.probes[1], state.probes[0]), state.base)
            halved = jnp.where(gains, state.steps, jnp.where(state.steps > 1, jnp.ceil(state.steps / 2), 0))
            steps = jnp.where(context.spec.is_label, jnp.maximum(state.steps - 1, 0), halved)
            steps = jnp.where(state.base_fitness.is_blank & ~context.best.is_blank, state.steps, steps)
            after = self._next_round(state._replace(steps=steps, rounds=state.rounds + 1), context)
            joins = ~state.is_joining & (jnp.sum(gains, dtype=jnp.int32) > 1)
            return select(joins, state._replace(joint=joint, is_joining=joins), after)

        return when((told.live > 0) & (state.told >= state.length), concluded, state)

    def is_finished(self, state: CompassState, context: StepContext) -> Array:
        return jnp.all(state.steps == 0)

    def generations(self, state: CompassState) -> Array:
        return state.rounds

    def needs(self, job: Job) -> Needs:
        return Needs(1, min(2 * len(job.integers), job.most_rows))

    def rounds(self, job: Job) -> tuple[int, ...]:
        return 2 * len(job.integers), 1
