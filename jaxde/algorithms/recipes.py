"""From the arguments that shape a search to its one stage."""

import dataclasses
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
from jaxde.stages.filling import Filled
from jaxde.stages.noise.audited import Audited
from jaxde.stages.noise.schedule import Schedule
from jaxde.stages.roaming import Roaming
from jaxde.stages.samples import near_best
from jaxde.stages.scatter import many_starts
from jaxde.stages.stage import Recipe, Stage
from jaxde.stages.task import Task


def named(algorithm: Any) -> Method:
    if isinstance(algorithm, Method):
        return algorithm
    if not isinstance(algorithm, str):
        raise TypeError(
            f"algorithm={algorithm!r} is neither a name nor an algorithm: "
            "pass a name such as 'rdex', or call its constructor, as in jaxde.ALGORITHMS['rdex']()"
        )
    return {"auto": Auto, **ALGORITHMS}[one_of("algorithm", algorithm, ["auto", *ALGORITHMS])]()


@functools.lru_cache(maxsize=256)
def search(method: Method, task: Task) -> Stage[Any]:
    schedule = Schedule.of(task) if task.is_noisy else None
    stage = _alone(method, task.within(task.budget - schedule.reserve)) if schedule else _exact(method, task)
    stage = Filled(stage) if task.batch and isinstance(method, Auto) else stage
    stage = Roaming(stage) if task.roams else stage
    return Audited(stage, schedule) if schedule else stage


def _exact(method: Method, task: Task) -> Stage[Any]:
    uses_slopes_itself = isinstance(method, Auto) and task.patience is None and len(task.reals) > 0
    if task.slopes_cost and not uses_slopes_itself:
        return _then_descents(method, task)
    return _alone(method, task) if task.patience is None else Patient(_alone(method, task), task.patience)


def _alone(method: Method, task: Task) -> Stage[Any]:
    if isinstance(method, Recipe):
        return method.recipe(task)
    assert isinstance(method, Algorithm)
    return Evolution.of(method, task)


def _then_descents(method: Method, task: Task) -> Stage[Any]:
    """They get at most a quarter of the budget."""
    descent, cost = GradientDescent(task.slopes_cost), task.slopes_cost
    steps = 100 + 20 * task.dim
    left = cost * min(min(task.budget // 4, task.budget - task.given) // cost, 4 * steps)
    first = _exact(method, dataclasses.replace(task, budget=task.budget - left, slopes_cost=0))
    if not left:
        return first
    more = (
        *many_starts(descent, 2 * cost, cost * steps, leaving=left // 3),
        Leg(descent),
        Leg(descent, near_best, repeats=True),
    )
    return chain(Leg(first, leaving=left), Leg(descent, most=left), *(more if task.patience is None else ()))
