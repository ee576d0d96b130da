"""From the arguments that shape a search to its one stage."""

import functools
from typing import Any

from jaxde.algorithms import ALGORITHMS
from jaxde.algorithms.auto import Auto
from jaxde.core.algorithm import Algorithm, Method
from jaxde.core.checks import one_of
from jaxde.stages.chain import Leg, chain
from jaxde.stages.combinators import Patient
from jaxde.stages.descent.gradients import GradientDescent
from jaxde.stages.evolution import Evolution
from jaxde.stages.samples import near_best
from jaxde.stages.stage import Recipe, Stage, Task

GRADIENT_COST = 3
"""The evaluations that a value with its gradient counts as."""


def named(algorithm: Any) -> Method:
    if isinstance(algorithm, Method):
        return algorithm
    if not isinstance(algorithm, str):
        raise TypeError(
            f"algorithm={algorithm!r} is neither a name nor an algorithm: "
            "pass a name such as 'rdex', or call its constructor, as in jaxde.ALGORITHMS['rdex']()"
        )
    return {"auto": Auto, **ALGORITHMS}[one_of("algorithm", algorithm, ["auto", *ALGORITHMS])]()


def reserve(task: Task) -> int:
    """The evaluations that `refine` sets aside: at most a quarter of the budget."""
    return GRADIENT_COST * max(
        min(min(task.budget // 4, task.budget - task.given) // GRADIENT_COST, 100 + 20 * task.dim), 0
    )


@functools.lru_cache(maxsize=256)
def search(method: Method, task: Task, refine: bool) -> Stage[Any]:
    if refine and (left := reserve(task)):
        descent = GradientDescent(GRADIENT_COST)
        return chain(
            Leg(search(method, task.within(task.budget - left), refine=False), leaving=left),
            Leg(descent, most=left),
            Leg(descent, near_best, repeats=True) if task.patience is None else None,
        )
    if isinstance(method, Recipe):
        stage = method.recipe(task)
    else:
        assert isinstance(method, Algorithm)
        stage = Evolution.of(method, task)
    return stage if task.patience is None else Patient(stage, task.patience)
