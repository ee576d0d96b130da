"""mLSHADE-RL's local search: projected BFGS on forward differences, standing in for the authors' SQP.

Its steps and tolerances are absolute, so it works in the papers' units, in which the box is ±100.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.algorithm import Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.pool import vacant
from jaxde.core.sizes import Sizes
from jaxde.operators.detour import Detour
from jaxde.operators.population import Population
from jaxde_kernels.lanes import select

_HALF_SIDE = 100
_OPENS_AT = 0.85
_RESTING, _SLOPES, _STEP = range(3)


class Descent(NamedTuple):
    stage: Array
    chance: Array
    allowance: Array
    """The evaluations that one search may spend."""
    spent: Array
    at: Array
    """The slot of the current point, alone in a vector."""
    gradient: Array
    inverse_hessian: Array
    direction: Array
    length: Array
    last_move: Array
    """Zero until the search has improved on its start."""


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _height(fitness: Fitness, here: Fitness) -> Array:
    """What is descended: the violation until there is none, and then the value."""
    if fitness.violation is None or here.violation is None:
        return fitness.f
    return jnp.where(here.violation > 0, fitness.violation, fitness.f)


def _unit(now: Generation) -> Array:
    return now.box.half_width[0] / _HALF_SIDE


def _offsets(now: Generation, x: Array, origin: Array) -> Array:
    return (x - origin) / jnp.where(_unit(now) > 0, _unit(now), 1)


def _bfgs(inverse: Array, move: Array, change: Array) -> Array:
    curvature = _product(move, change)
    usable = curvature > 1e-12 * jnp.linalg.norm(move) * jnp.linalg.norm(change)
    pulled, rho = _product(inverse, change), 1 / jnp.where(usable, curvature, 1)
    cross = jnp.outer(pulled, move)
    updated = inverse - rho * (cross + cross.T) + rho * (1 + rho * _product(change, pulled)) * jnp.outer(move, move)
    return jnp.where(usable & jnp.all(jnp.isfinite(updated)), updated, inverse)


class LocalSearch(Detour[Descent]):
    def init(self, sizes: Sizes, box: Box, worst: Fitness) -> Descent:
        zeros = jnp.zeros_like(box.lower)
        counts = jnp.int32(math.ceil(0.02 * sizes.budget)), jnp.int32(0)
        line = zeros, jnp.eye(box.dim, dtype=zeros.dtype), zeros, jnp.ones((), zeros.dtype), zeros
        return Descent(jnp.int32(_RESTING), jnp.float32(0.01), *counts, vacant(1), *line)

    def kept(self, state: Descent) -> tuple[Array, ...]:
        return (state.at,)

    def most_steps(self, sizes: Sizes, generation_steps: int) -> int:
        return math.ceil((1 - _OPENS_AT) * sizes.budget)

    def consider(self, state: Descent, population: Population, now: Generation) -> Descent:
        due = (now.next_progress > _OPENS_AT) & (now.random.uniform() < state.chance)
        begun = state._replace(
            stage=jnp.int32(_SLOPES),
            spent=jnp.int32(0),
            at=population.slots[:1],
            inverse_hessian=jnp.eye(now.box.dim, dtype=state.gradient.dtype),
            last_move=jnp.zeros_like(state.last_move),
        )
        return select(due & (state.allowance > now.box.dim), begun, state)

    def trials(self, state: Descent) -> Array:
        return jnp.where(state.stage == _SLOPES, len(state.gradient), (state.stage == _STEP).astype(jnp.int32))

    def propose(self, state: Descent, population: Population, now: Generation, batch: Batch) -> Array:
        x = now.pool.x(state.at)
        size = jnp.maximum(_HALF_SIDE * jnp.abs(now.box.centred(x)), 1)
        nudge = math.sqrt(jnp.finfo(x.dtype).eps) * size * _unit(now)[None]
        nudged = jnp.where(now.box.holds(x + nudge), x + nudge, x - nudge)
        probes = jnp.where(batch.index[:, None] == jnp.arange(now.box.dim, dtype=jnp.int32)[None], nudged, x)
        return jnp.where(state.stage == _SLOPES, probes, x + (state.length * state.direction * _unit(now))[None])

    def conclude(self, state: Descent, population: Population, now: Generation) -> tuple[Descent, Population]:
        state = state._replace(spent=state.spent + self.trials(state))
        state = select(state.stage == _SLOPES, self._aimed(state, now), self._stepped(state, now))
        ends = (state.stage == _RESTING) | (state.spent + self.trials(state) > state.allowance)
        improved = jnp.any(state.last_move != 0)
        rested = state._replace(
            stage=jnp.int32(_RESTING), chance=jnp.where(improved, jnp.float32(0.1), jnp.float32(0.01))
        )
        joined = population.replaced(now.size[None] - 1, state.at, improved[None]).ranked(now)
        return select(ends, (rested, joined), (state, population))

    def _aimed(self, state: Descent, now: Generation) -> Descent:
        """From the probes to a direction of descent."""
        x, here, probes = now.pool.x(state.at[0]), now.fitness(state.at[0]), now.trials[: now.box.dim]
        run, height = _offsets(now, jnp.diagonal(now.pool.x(probes)), x), _height(here, here)
        rise = (_height(now.pool.fitness(probes), here) - height).astype(x.dtype)
        gradient = jnp.where(run == 0, 0, rise / jnp.where(run == 0, 1, run))
        gradient = jnp.where(jnp.all(jnp.isfinite(gradient)), gradient, 0)
        inverse = _bfgs(state.inverse_hessian, state.last_move, gradient - state.gradient)

        frozen = ((x <= now.box.lower) & (gradient > 0)) | ((x >= now.box.upper) & (gradient < 0))
        free = jnp.where(frozen, 0, gradient)
        direction = jnp.where(frozen, 0, -_product(inverse, free))
        descends = (_product(direction, free) < 0) & jnp.all(jnp.isfinite(direction))
        flat = jnp.max(jnp.abs(free)) <= 1e-6 * jnp.maximum(1, jnp.abs(height))
        return state._replace(
            stage=jnp.where(flat, jnp.int32(_RESTING), jnp.int32(_STEP)),
            gradient=gradient,
            inverse_hessian=jnp.where(descends, inverse, jnp.eye(len(x), dtype=x.dtype)),
            direction=jnp.where(descends, direction, -free),
            length=jnp.ones_like(state.length),
        )

    def _stepped(self, state: Descent, now: Generation) -> Descent:
        """Take the step if Armijo's condition holds, else halve it."""
        here, there, x = now.fitness(state.at[0]), now.fitness(now.trials[0]), now.pool.x(state.at[0])
        move = _offsets(now, now.pool.x(now.trials[0]), x)
        enough = _height(there, here) <= _height(here, here) + 1e-4 * _product(state.gradient, move)
        tiny = jnp.linalg.norm(move) <= 1e-10 * (1 + _HALF_SIDE * jnp.linalg.norm(now.box.centred(x[None])))
        taken = state._replace(stage=jnp.int32(_SLOPES), at=now.trials[:1], last_move=move)
        state = select(enough & there.beats(here), taken, state._replace(length=state.length / 2))
        return state._replace(stage=jnp.where(tiny | (state.length <= 1e-10), _RESTING, state.stage))
