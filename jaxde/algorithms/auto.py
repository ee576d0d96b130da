"""What `algorithm=` means, and the choice behind "auto"."""

import math
from typing import Any

from jaxde.algorithms import ALGORITHMS
from jaxde.algorithms.rdex import RDE26
from jaxde.core.algorithm import Algorithm
from jaxde.core.checks import one_of


def choose(algorithm: Any, dim: int, budget: int, given_points: int, constraints: int) -> Algorithm:
    """The algorithm that a user's argument stands for."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if not isinstance(algorithm, str):
        raise TypeError(
            f"algorithm={algorithm!r} is neither a name nor an algorithm: "
            "pass a name such as 'rdex', or call its constructor, as in jaxde.ALGORITHMS['rdex']()"
        )
    if one_of("algorithm", algorithm, ["auto", *ALGORITHMS]) != "auto":
        return ALGORITHMS[algorithm]()
    # The paper's population suits 10,000·D evaluations. With fewer, it leaves too few generations.
    population = RDE26().default_population(dim) * math.sqrt(min(budget / (10_000 * dim), 1))
    return RDE26(population=max(round(population), 20, given_points))
