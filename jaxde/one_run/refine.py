"""`refine=True`: the end of the budget goes to Optax's L-BFGS, projected into the box.

Once a descent has converged, the next begins a random hop away from the best point, so no budget is idle.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.core.result import Status
from jaxde.core.space import Space
from jaxde.one_run.engine import Engine
from jaxde.one_run.record import Record
from jaxde.one_run.state import State
from jaxde.user_problem.objective import Objective
from jaxde_kernels.bits import Stream, fold
from jaxde_kernels.lanes import select

GRADIENT_COST = 3
"""The evaluations that a value with its gradient counts as."""

_FIRST_STEP = 0.01  # of half a side


def reserve(dim: int, budget: int, given_points: int) -> int:
    """The evaluations set aside: at most a quarter of the budget."""
    return GRADIENT_COST * min(min(budget // 4, budget - given_points) // GRADIENT_COST, 100 + 20 * dim)


def _lbfgs() -> Any:
    import optax  # slow to import, and only this needs it

    return optax.scale_by_lbfgs()


class Descent(NamedTuple):
    """Steps are measured in half sides of the box, and slopes in `unit`, so that the user's units drop out."""

    x: Array
    fitness: Fitness
    """Failed, until `x` has been evaluated."""
    gradient: Array
    unit: Array
    memory: Any
    direction: Array
    length: Array


class Refinement(NamedTuple):
    begun: Array
    hops: Array
    """Whether to go on after the first descent. A run that lost patience does not."""
    descent: Descent
    record: Record


@pytree
class Refiner:
    engine: Engine
    objective: Objective

    def waiting(self, search: State) -> Refinement:
        return Refinement(jnp.array(False), jnp.array(False), self._descent_from(search.record.x), search.record)

    def _descent_from(self, x: Array) -> Descent:
        zeros, worst = jnp.zeros_like(x), self.engine.worst()
        memory = _lbfgs().init(x)
        memory = memory._replace(weights_memory=memory.weights_memory.astype(x.dtype))
        return Descent(x, worst, zeros, jnp.ones((), worst.f.dtype), memory, zeros, jnp.ones((), x.dtype))

    def caught_up(self, refinement: Refinement, search: State) -> Refinement:
        """Follow the search's record, and take over once it has ended short of its target."""
        status = search.record.status
        spent, due = (
            status == Status.MAX_EVALS.value,
            (status == Status.MAX_EVALS.value) | (status == Status.PATIENCE.value),
        )
        record = search.record._replace(status=jnp.where(due, Status.RUNNING.value, status))
        return select(refinement.begun, refinement, Refinement(due, spent, self._descent_from(record.x), record))

    def step(self, refinement: Refinement, search: State) -> Refinement:
        """One evaluation with its gradient."""
        descent, record, space = refinement.descent, refinement.record, search.space
        x = space.allowed.clip(descent.x[None] + descent.length * descent.direction[None] * space.allowed.half_width)[0]
        fitness, gradient = self._evaluate(space, x)
        descent, converged = self._moved(space, descent, x, fitness, gradient)

        recorder = self.engine.recorder
        recorder = dataclasses.replace(recorder, stop_at=recorder.budget, patience=None)
        charged = jax.tree.map(lambda *ends: jnp.stack(ends), *[self.engine.worst()] * (GRADIENT_COST - 1), fitness)
        record = recorder.add(record, lambda _: x, charged, jnp.int32(GRADIENT_COST))
        tired = record.running & ~refinement.hops & (converged | (record.nfev > recorder.budget - GRADIENT_COST))
        record = record._replace(status=jnp.where(tired, Status.PATIENCE.value, record.status))
        descent = select(converged, self._descent_from(self._hop(search, record)), descent)
        return select(
            refinement.begun & refinement.record.running,
            refinement._replace(descent=descent, record=record),
            refinement,
        )

    def _evaluate(self, space: Space, x: Array) -> tuple[Fitness, Array]:
        layout = self.engine.layout
        slopes, value = self.objective.gradient_and_value(layout.unflatten(x))
        gradient = layout.flatten(jax.tree.leaves(slopes))
        fitness = self.engine.fitness(jax.tree.map(lambda leaf: leaf[None], value)).map(lambda leaf: leaf[0])
        gradient = gradient.astype(fitness.f.dtype) * space.allowed.half_width[0]
        return fitness, jnp.where(jnp.isfinite(gradient) & ~space.whole, gradient, 0)

    def _moved(self, space: Space, old: Descent, x: Array, fitness: Fitness, gradient: Array) -> tuple[Descent, Array]:
        """The descent after trying `x`, and whether it can get no further."""
        box, opening = space.allowed, old.fitness.failed
        move = (x - old.x) / jnp.where(box.half_width[0] > 0, box.half_width[0], 1)
        promised, rise = jnp.vdot(old.gradient, move), (fitness.f - old.fitness.f) / old.unit
        accepted = fitness.beats(old.fitness) & (opening | (rise <= 1e-4 * promised))

        largest = jnp.max(jnp.abs(gradient))
        unit = jnp.where(opening & (largest > 0), largest, old.unit)
        held = ((x <= box.lower) & (gradient > 0)) | ((x >= box.upper) & (gradient < 0))
        slope = jnp.where(held, 0, jnp.nan_to_num((gradient / unit).astype(x.dtype)))
        forgets = opening | (jnp.vdot(move, slope - old.gradient) <= 0) | jnp.any((slope == 0) != (old.gradient == 0))
        memory = select(forgets, self._descent_from(x).memory, old.memory)
        # Only differences of the parameters matter to L-BFGS, so it is given the moves added up.
        uphill, memory = _lbfgs().update(slope, memory, memory.params + move)
        stride = jnp.where(opening, _FIRST_STEP, 4 * jnp.max(jnp.abs(move)))
        steepest = stride * slope / jnp.maximum(jnp.max(jnp.abs(slope)), jnp.finfo(x.dtype).tiny)
        trusted = ~forgets & (jnp.vdot(uphill, slope) > 0) & jnp.all(jnp.isfinite(uphill))
        direction = jnp.where(slope == 0, 0, -jnp.where(trusted, uphill, steepest))
        onward = Descent(
            x, fitness, slope, unit, jax.tree.map(jnp.nan_to_num, memory), direction, jnp.ones_like(old.length)
        )

        # The least of the parabola through what is known, within bounds that make sure of progress.
        shrink = jnp.clip(jnp.nan_to_num(0.5 * promised / (promised - rise)), 0.1, 0.5).astype(x.dtype)
        stuck = opening | (jnp.abs(promised * old.unit) <= jnp.finfo(x.dtype).eps * jnp.abs(old.fitness.f))
        converged = jnp.where(accepted, ~jnp.any(slope != 0), stuck | (old.length < 1e-8))
        return select(accepted, onward, old._replace(length=old.length * shrink)), converged

    def _hop(self, search: State, record: Record) -> Array:
        random, box = Stream(fold(search.seed, record.nfev)), search.space.allowed
        offset = 10 ** (-3 * random.uniform()) * random.normal(1, box.dim) * box.half_width
        return jnp.where(search.space.whole, record.x, box.clip(record.x[None] + offset)[0])
