"""Judging trials, and keeping the best of a set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde_kernels.masked import take


class Outcome(NamedTuple):
    """What each trial achieved."""

    accepted: Array
    """No worse than its parent."""
    success: Array
    """Accepted, and something to learn from: neither it nor its parent failed."""
    gain: Array


def judge(now: Generation, trials: Array, parents: Array, live: Array) -> Outcome:
    """Compare each live trial with its parent. All of the first population is accepted."""
    trial, parent = now.fitness(trials), now.fitness(parents)
    accepted = live & (now.first | ~parent.beats(trial))
    success = accepted & ~now.first & ~parent.failed
    return Outcome(accepted, success, jnp.where(success, trial.gain_over(parent), 0))


def ranking(now: Generation, slots: Array, mask: Array) -> Array:
    """The positions of the masked slots from best to worst for the next generation, then the rest."""
    return now.pool.fitness(slots).relaxed(now.next_level).order(mask, now.best)


def best_first(now: Generation, slots: Array, mask: Array) -> Array:
    """The masked slots from best to worst, then the rest. A smaller size then drops the worst."""
    return take(slots, ranking(now, slots, mask))
