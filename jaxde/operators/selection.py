"""Judging trials, and keeping the best of a set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde.core.pool import Pool
from jaxde_kernels.masked import take


class Outcome(NamedTuple):
    """What each trial of a generation achieved."""

    accepted: Array
    """No worse than its parent."""
    success: Array
    """Accepted, and something to learn from: neither it nor its parent failed."""
    weight: Array
    """Its gain, as a share of the largest one, so that the objective's units drop out."""


def judge(now: Generation, parents: Array) -> Outcome:
    """Compare each trial with its parent."""
    trial, parent = now.pool.fitness(now.trials), now.pool.fitness(parents)
    accepted = now.alive & ~parent.beats(trial)
    gain = jnp.where(accepted, trial.gain_over(parent), 0)
    weight = gain / jnp.maximum(jnp.max(gain), jnp.finfo(gain.dtype).tiny)
    return Outcome(accepted, accepted & ~parent.failed, weight.astype(jnp.float32))


def best_first(pool: Pool, slots: Array, mask: Array) -> Array:
    """The masked slots from best to worst, then the rest. A smaller size then drops the worst."""
    return take(slots, pool.fitness(slots).order(mask))
