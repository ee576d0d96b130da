"""What `algorithm=` means, and the choice behind "auto"."""

import dataclasses
import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms import ALGORITHMS
from jaxde.algorithms.rde import RDE
from jaxde.core.algorithm import Algorithm, Generation
from jaxde.core.checks import one_of
from jaxde.core.sizes import Sizes
from jaxde_kernels.masked import take


@dataclasses.dataclass(frozen=True, kw_only=True)
class Practical(Algorithm[Any, Any]):
    """What the competitions did not need: starting over, and constraints in any units."""

    starts_over: ClassVar[bool] = True
    balances_constraints: ClassVar[bool] = True

    def sizes(self, dim: int, budget: int) -> Sizes:
        """Ending on 8 members rather than 4 spares the many tiny batches that would cost a small job its speed."""
        sizes = super().sizes(dim, budget)
        return dataclasses.replace(sizes, last=min(sizes.first, 8))

    def has_converged(self, state: Any, now: Generation) -> Array:
        """Whether the best and the worst member differ by no more than rounding."""
        ends = now.pool.fitness(take(self.ranked(state), jnp.stack([0, now.next_size - 1])))
        alike = ends.map(lambda pair: jnp.abs(pair[1] - pair[0]) <= 16 * jnp.finfo(pair.dtype).eps * jnp.abs(pair[0]))
        return alike.f if alike.violation is None else alike.f & alike.violation

    def tightened(self, level: Array, progress: Array) -> Array:
        """RDEx-CSOP's ε lingers while the members agree, and then drops to 0 with no spread left to follow it."""
        return jnp.minimum(level, (1e-8**progress).astype(level.dtype))

    def ranked(self, state: Any) -> Array:
        return state.elite if hasattr(state, "elite") else state.population.slots


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Practical, RDE):
    """RDE did best on most of the grid in bench/quality/tune_auto.py, and under constraints."""


def named(algorithm: Any) -> Algorithm:
    """The algorithm that any argument but "auto" stands for."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if not isinstance(algorithm, str):
        raise TypeError(
            f"algorithm={algorithm!r} is neither a name nor an algorithm: "
            "pass a name such as 'rdex', or call its constructor, as in jaxde.ALGORITHMS['rdex']()"
        )
    return ALGORITHMS[one_of("algorithm", algorithm, ["auto", *ALGORITHMS])]()


def choose(algorithm: Any, dim: int, budget: int, given_points: int) -> Algorithm:
    if algorithm != "auto":
        return named(algorithm)
    # The papers' 18·D members suit 10,000·D evaluations. With fewer, they leave too few generations.
    population = 10 + min(0.2 * math.sqrt(dim * budget), budget / 25, 60 * dim)
    return Auto(population=max(round(population), given_points))
