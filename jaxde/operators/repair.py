"""Ways to bring a trial's stray coordinates back into the box."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation


def midpoint(now: Generation, trial: Array, parent: Array) -> Array:
    """Halfway between the parent and the bound that was crossed."""
    return jnp.where(now.box.holds(trial), trial, 0.5 * now.box.clip(trial) + 0.5 * parent)


def redraw(now: Generation, trial: Array, parent: Array) -> Array:
    """Anywhere between the bounds."""
    anywhere = now.box.at(now.random.uniform(*trial.shape).astype(trial.dtype))
    return jnp.where(now.box.holds(trial), trial, anywhere)
