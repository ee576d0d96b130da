"""The default: methods that are quick where they work at all, and then evolution with all that they leave."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from jax import Array

from jaxde.algorithms.rde import RDE
from jaxde.algorithms.rdex import RDE26
from jaxde.algorithms.turned import TurnedRDE
from jaxde.core.sizes import Sizes
from jaxde.operators import epsilon
from jaxde.stages.axes import AxisSearch
from jaxde.stages.chain import Leg, Past, chain, given, has_gained
from jaxde.stages.cma.rates import default_population
from jaxde.stages.cma.strategy import Strategy
from jaxde.stages.combinators import Balanced
from jaxde.stages.descent.differences import Descent
from jaxde.stages.evolution import Seeded, Settling
from jaxde.stages.samples import anywhere, near_best
from jaxde.stages.stage import Now, Recipe, Stage, Task

_DESCENT = Descent(lengths=3, reach=0.5, hopeless=100)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Recipe):
    """Chooses from the dimension, the budget and the constraints."""

    def recipe(self, task: Task) -> Stage[Any]:
        if not len(task.reals):
            return chain(Leg(_evolution(task), repeats=True))
        finish = min(task.budget // 3, 40 * task.dim)
        # An opening's early lead would outlast the patience, and end the run in the first hollow.
        opening = _opening(task, finish) if task.patience is None else ()
        return chain(
            given(task),
            *opening,
            *_middle(task, finish),
            Leg(_DESCENT, most=finish),
            Leg(_DESCENT, near_best, most=finish, repeats=True),
        )


def _opening(task: Task, finish: int) -> Iterator[Leg]:
    dim, budget = task.dim, task.budget
    long = max(100 * dim, min(budget // 3, 11 * dim**2))  # BFGS needs some steps for each variable
    if task.constraints:
        yield Leg(_DESCENT, most=long)
        yield Leg(_DESCENT, anywhere, most=budget // 10, leaving=100 * dim, repeats=True)
        return
    yield Leg(_DESCENT, most=long, until=_descent_creeps)
    yield Leg(AxisSearch(), most=130 * dim, leaving=finish // 2)
    yield Leg(_DESCENT, most=long, only_if=has_gained)
    yield Leg(_DESCENT, anywhere, most=min(budget // 20, 100 * dim), leaving=100 * dim)
    if dim >= 8:
        strategy = Strategy(0.02, default_population(dim), default_population(dim))
        yield Leg(strategy, most=1000 * dim, leaving=finish, only_if=_descents_agree)
    if _is_long(task) or dim >= 16:
        yield Leg(_DESCENT, anywhere, most=budget // 40, leaving=100 * dim, repeats=True)


def _middle(task: Task, finish: int) -> Iterator[Leg]:
    evolution = _evolution(task)
    if _is_large(task):  # a second population would mostly find the same hollow
        yield Leg(evolution, leaving=finish)
        yield Leg(_DESCENT, anywhere, most=task.budget // 3, leaving=finish, repeats=True)
    yield Leg(evolution, leaving=finish, repeats=True)


def _descent_creeps(now: Now, past: Past) -> Array:
    """The smaller the budget, the less of it should go to polishing what may not be the best hollow."""
    least = 0.1 * min(100 * now.task.dim / now.task.budget, 1) ** 3
    return (past.states[_DESCENT].travel < least) & (now.spent > now.task.budget // 20)


def _descents_agree(now: Now, past: Past) -> Array:
    return _DESCENT.has_come_back(past.states[_DESCENT], now)


def _is_long(task: Task) -> bool:
    return task.budget > 3000 * task.dim


def _is_large(task: Task) -> bool:
    return _is_long(task) and task.dim >= 16 and not task.constraints


def _evolution(task: Task) -> Stage[Any]:
    dim, budget = task.dim, task.budget

    def sizes(members: float, last: int = 4) -> Sizes:
        return Sizes(max(round(members), task.given), last, budget)

    # The papers' populations suit 10,000·D evaluations. With fewer, they leave too few generations.
    members = 10 + min(0.2 * math.sqrt(dim * budget), budget / 25, 60 * dim)
    if task.constraints:
        evolution = Settling(RDE(), sizes(members, last=8), epsilon.capped)
        return Balanced(evolution, evolution.sizes.first)
    if _is_large(task):
        return Settling(RDE26(), sizes(0.7 * members), epsilon.capped)
    kind = Settling if _is_long(task) else Seeded
    return kind(TurnedRDE() if 4 <= dim <= 100 else RDE(), sizes(1.05 * members), epsilon.capped)
