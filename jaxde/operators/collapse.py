"""Telling when a population has collapsed under constraints, and trials that can spread it out again."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde_kernels.masked import take

_ALIKE = 0.01  # of the least violation
_CLOSE = 3e-4  # of half a side


def has_collapsed(now: Generation, slots: Array) -> Array:
    """Whether the members all break the constraints by nearly the same amount, or are feasible and nearly one point.

    Their differences are then too short to lead to a feasible point, or along the boundary.
    """
    violations = jnp.asarray(now.pool.fitness(slots).violation)
    least, most = jnp.min(jnp.where(now.alive, violations, jnp.inf)), jnp.max(jnp.where(now.alive, violations, 0))
    x = now.pool.x(take(slots, jnp.stack([0 * now.size, now.size // 2, now.size - 1])))  # three stand for all
    is_one_point = jnp.all(jnp.abs(x - x[:1]) <= _CLOSE * now.box.half_width)
    return jnp.where(most == 0, is_one_point, (most - least <= _ALIKE * least) & (most < jnp.inf))


def with_hops(now: Generation, trials: Array) -> Array:
    """Half of the trials take a random step, of any length from the width of the box down to its last digits."""
    kind, lanes = trials.dtype, len(trials)
    lengths = jnp.finfo(kind).eps ** now.random.uniform(lanes, 1, dtype=kind)
    steps = lengths * (2 * now.random.uniform(*trials.shape, dtype=kind) - 1) * now.box.half_width
    return jnp.where(now.random.uniform(lanes, 1) < 0.5, now.box.clip(trials + steps), trials)
