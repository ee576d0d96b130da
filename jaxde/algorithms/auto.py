"""The default: methods that are quick where they work at all, and then evolution with all that they leave."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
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
from jaxde.stages.descent.gradients import GradientDescent
from jaxde.stages.evolution import HARMLESS_BATCH
from jaxde.stages.filling import Beside
from jaxde.stages.hops import Hops
from jaxde.stages.noise.averaging import Averaging, Tireless
from jaxde.stages.noise.statistics import Estimate
from jaxde.stages.samples import anywhere, near_best, where_left
from jaxde.stages.scatter import Scatter, many_starts
from jaxde.stages.settling import Seeded, Settling
from jaxde.stages.stage import Now, Recipe, Stage
from jaxde.stages.task import Task

_DESCENT = Descent(lengths=3, reach=0.5, hopeless=100)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Recipe):
    """Chooses from the dimension, the budget and the constraints."""

    def recipe(self, task: Task) -> Stage[Any]:
        if task.is_noisy:
            return _under_noise(task)
        if not len(task.reals):
            return chain(Leg(_evolution(task), repeats=True))
        if (task.batch or 0) >= 2 * (task.dim + 3) and not task.slopes_cost:
            return _in_wide_batches(task, task.batch or 0)
        descent = GradientDescent(task.slopes_cost) if task.slopes_cost else _DESCENT
        finish = min(task.budget // 3, 40 * task.dim)
        opening = _many_descents(task, descent) if task.slopes_cost or task.residuals else _opening(task, finish)
        return chain(
            given(task),
            *_near_a_good_start(task, descent, finish),
            # An opening's early lead would outlast the patience, and end the run in the first hollow.
            *(opening if task.patience is None else ()),
            *_middle(task, descent, finish),
            Leg(descent, most=finish),
            Leg(descent, near_best, most=finish, repeats=True),
        )


def _hops(task: Task) -> Leg:
    count = task.in_batches(min(40 + 2 * task.dim, task.budget // 10))
    return Leg(Hops(max(count, 1)), most=count if task.given and not task.roams else 0)


def _close_spread(now: Now, past: Past) -> Array:
    """The length of the best hop from `x0` if that is tiny beside the box, and otherwise 0."""
    (length,) = (state.length for stage, state in past.states.items() if isinstance(stage, Hops))
    return jnp.where(length < 0.01, length, 0)


def _start_is_close(now: Now, past: Past) -> Array:
    return _close_spread(now, past) > 0


def _near_a_good_start(task: Task, descent: Stage[Any], finish: int) -> Iterator[Leg]:
    """Steps that suit the box would all be far too long for it."""
    if (hops := _hops(task)).most:
        yield hops
        for stage in (descent, _local_strategy(task)):
            yield Leg(stage, most=task.budget // 3, leaving=finish, only_if=_start_is_close, spread=_close_spread)


def _local_strategy(task: Task) -> Strategy:
    size = task.in_batches(default_population(task.dim))
    return Strategy(0.02, size, size)


def _many_descents(task: Task, descent: Stage[Any]) -> Iterator[Leg]:
    """With derivatives or residuals a descent is cheap, so there is room for many."""
    cost = task.slopes_cost or task.dim + 3
    long = cost * (100 + 20 * task.dim)
    share = 0.8 if task.residuals or task.equalities else 0.3
    survey = min(7 * (task.budget - 30 * cost) // 10, 50 * cost)
    if task.residuals and survey > 0:  # a fit that takes more than a few steps may well be in the wrong hollow
        yield Leg(descent, most=10 * cost)
        yield Leg(Scatter(), most=survey)
        yield Leg(descent, where_left, most=long)
    yield Leg(descent, most=min(long, task.budget))
    yield from many_starts(descent, 8 * cost, long, leaving=round((1 - share) * task.budget))
    yield Leg(descent, most=min(long, task.budget // 10))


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
        yield Leg(_local_strategy(task), most=1000 * dim, leaving=finish, only_if=_descents_agree)
    if _is_long(task) or dim >= 16:
        yield Leg(_DESCENT, anywhere, most=budget // 40, leaving=100 * dim, repeats=True)


def _middle(task: Task, descent: Stage[Any], finish: int) -> Iterator[Leg]:
    evolution = _evolution(task)
    if _is_large(task):  # a second population would mostly find the same hollow
        yield Leg(evolution, leaving=finish)
        yield Leg(descent, anywhere, most=task.budget // 3, leaving=finish, repeats=True)
    yield Leg(evolution, leaving=finish, repeats=True)


def _descent_creeps(now: Now, past: Past) -> Array:
    """The smaller the budget, the less of it should go to polishing what may not be the best hollow."""
    least = min(0.1 * (100 * now.task.dim / now.task.budget) ** 3, 0.02)
    return (past.states[_DESCENT].pace.travel < least) & (now.spent > now.task.budget // 20)


def _descents_agree(now: Now, past: Past) -> Array:
    return _DESCENT.has_come_back(past.states[_DESCENT], now)


def _in_wide_batches(task: Task, batch: int) -> Stage[Any]:
    """Rounds are scarce and lanes are not, so descents run beside CMA-ES rather than before it."""
    descent, lanes = dataclasses.replace(_DESCENT, lengths=8), min(max(task.dim + 1, 8), batch // 2)
    opening, finish = batch * (150 + 15 * task.dim), batch * (10 + task.dim // 2)
    descents = chain(
        Leg(descent, most=opening // 2),
        None if task.constraints else Leg(AxisSearch(), most=130 * batch),
        Leg(descent, only_if=has_gained),
        Leg(descent, anywhere, leaving=finish, repeats=True),
        descent,
        Leg(descent, near_best, repeats=True),
    )
    strategy = Strategy(0.4, batch - lanes, batch - lanes)
    both = Beside(chain(strategy, Leg(strategy, anywhere, repeats=True)), descents, lanes)
    hops = _hops(task)
    first = Leg(both, spread=_close_spread if hops.most else None)
    if task.budget < 2 * opening:
        return chain(given(task), hops, first)
    evolution = Leg(_evolution(task), leaving=2 * finish, repeats=True)
    return chain(given(task), hops, dataclasses.replace(first, most=opening), evolution, both)


def _under_noise(task: Task) -> Stage[Any]:
    """Evolution for as long as it can tell its members apart, and then a method that averages."""
    share = max(2 * task.budget // 5, task.given, 1)
    evolution = Settling(RDE(), _sizes(task.within(share), last=8), epsilon.capped)

    def is_drowned(now: Now, past: Past) -> Array:
        assert now.noise is not None
        state = past.states[evolution]
        slots, alive = evolution.members(state)
        deviation = Estimate.of(state.pool.fitness(slots), alive).deviation
        return (deviation < now.noise) & (now.noise < jnp.inf)

    size = round(default_population(task.dim) * max(task.budget / (300 * task.dim), 1) ** (1 / 3))
    size = task.in_batches(size)
    strategy = Averaging(Tireless(0.2, size, size), task.budget // (size * (60 + task.dim)))
    return chain(Leg(evolution, most=share, until=is_drowned), Leg(strategy, where_left))


def _is_long(task: Task) -> bool:
    return task.budget > 3000 * task.dim


def _is_large(task: Task) -> bool:
    return _is_long(task) and task.dim >= 16 and not task.constraints


def _sizes(task: Task, scale: float = 1, last: int = 4) -> Sizes:
    """The papers' populations suit 10,000·D evaluations. With fewer, they leave too few generations."""
    members = 10 + min(0.2 * math.sqrt(task.dim * task.budget), task.budget / 25, 60 * task.dim, task.most_rows)
    first, last = task.in_batches(max(round(scale * members), task.given)), task.in_batches(last)
    return Sizes(max(first, last), last, task.budget, step=task.batch or 1)


def _evolution(task: Task) -> Stage[Any]:
    if task.constraints:
        evolution = Settling(RDE(), _sizes(task, last=8), epsilon.capped)
        return Balanced(evolution, evolution.sizes.first)
    if _is_large(task) and (task.batch or 0) <= HARMLESS_BATCH:
        return Settling(RDE26(), _sizes(task, 0.7), epsilon.capped)
    kind = Settling if _is_long(task) else Seeded
    return kind(TurnedRDE() if 4 <= task.dim <= 100 else RDE(), _sizes(task, 1.05), epsilon.capped)
