"""The one stage that carries out a job with a given algorithm, and all that the host needs to know of it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxde.algorithms import ALGORITHMS
from jaxde.core.algorithm import Algorithm
from jaxde.core.checks import LARGEST_COUNT, one_of
from jaxde.core.method import Method
from jaxde.recipes import tuning
from jaxde.recipes.auto import Auto
from jaxde.stages.chain import Phase, chain
from jaxde.stages.descent.gradients import GradientDescent, usual_length
from jaxde.stages.evolution import Evolution
from jaxde.stages.moving_box import MovingBox
from jaxde.stages.noise.reevaluated import Reevaluated
from jaxde.stages.noise.schedule import AuditSchedule
from jaxde.stages.random_points import many_starts
from jaxde.stages.rules import Agreement, Patience, Rule, Until
from jaxde.stages.samples import near_best
from jaxde.stages.spec import Job
from jaxde.stages.stage import CPU_BATCHES, MOST_PADDING, Recipe, Stage


def named(algorithm: Any) -> Method:
    if isinstance(algorithm, Method):
        return algorithm
    if not isinstance(algorithm, str):
        raise TypeError(
            f"algorithm={algorithm!r} is neither a name nor an algorithm: "
            "pass a name such as 'rdex', or call its constructor, as in jaxde.ALGORITHMS['rdex']()"
        )
    return {"auto": Auto, **ALGORITHMS}[one_of("algorithm", algorithm, ["auto", *ALGORITHMS])]()


Extension = Callable[[Callable[[Job], Stage[Any]], Job], Stage[Any]]
"""Makes a search of which the usual one is a part, given the function that makes the usual one for a job."""


class Plan:
    """How a job will be done."""

    def __init__(self, method: Method, job: Job, extension: Extension | None) -> None:
        self.job, self._stage = job, _extended(method, job, extension)
        self.needs = self._stage.needs(job)
        self.lanes = job.batch or _lanes(method.split()[0], job.at_capacity, extension)
        self.stage: Stage[Any] = jax.tree.map(_in_32_bits, self._stage)
        """The stage, with its numbers in the types that a program takes."""

    @property
    def description(self) -> str:
        heading = f"{self.job.budget:,} evaluations of {self.job.dim:,} variables, up to {self.lanes:,} at a time:"
        return "\n".join([heading, *self._stage.describe(self.job)])

    @functools.cached_property
    def usual_steps(self) -> int:
        return self._stage.usual_steps(self.job, self.lanes)

    @functools.cached_property
    def most_steps(self) -> int:
        return min(self._stage.most_steps(self.job, self.lanes), self.job.budget)

    @functools.cached_property
    def grain(self) -> int:
        """How many points a CPU should evaluate at a time, so that few of them are idle."""
        return self.job.batch or _widest_that_wastes_little(_divisors(self.lanes), self._stage, self.job)


_known_plan = functools.lru_cache(maxsize=256)(Plan)


def plan_for(method: Method, job: Job, extension: Extension | None) -> Plan:
    return (Plan if method.is_traced else _known_plan)(method, job, extension)


@functools.lru_cache(maxsize=256)
def _lanes(method: Method, job: Job, extension: Extension | None) -> int:
    """A CPU evaluates a batch in equal pieces, so a width that only splits into small ones gives way to one nearby."""
    stage = _extended(method, job, extension)
    needs = stage.needs(job)
    widest = max(needs.lanes, needs.widest) if job.lockstep else needs.lanes
    if job.lockstep or job.skips_idle:
        return widest
    best = _widest_that_wastes_little((n for n in (widest, *CPU_BATCHES) if n <= widest), stage, job)
    splits_well = 2 * _widest_that_wastes_little(_divisors(widest), stage, job) >= best
    return widest if splits_well else round(widest / best) * best


def _divisors(number: int) -> Iterable[int]:
    return (n for n in range(number, 0, -1) if number % n == 0)


def _widest_that_wastes_little(widths: Iterable[int], stage: Stage[Any], job: Job) -> int:
    job = dataclasses.replace(job, jacobian_cost=0)  # a step with derivatives evaluates no idle lane
    return next((n for n in widths if n * (stage.usual_steps(job, n) - 1) <= MOST_PADDING * job.budget), 1)


def _in_32_bits(number: Any) -> Any:
    if isinstance(number, int):
        return np.int32(min(number, LARGEST_COUNT))
    return np.float32(number) if isinstance(number, float) else number


def _extended(method: Method, job: Job, extension: Extension | None) -> Stage[Any]:
    return extension(functools.partial(_whole_search, method), job) if extension else _whole_search(method, job)


def _whole_search(method: Method, job: Job) -> Stage[Any]:
    if job.is_noisy:
        stage = _method_alone(method, job.within(job.budget - AuditSchedule.of(job).reserve))
    elif job.jacobian_cost and not (isinstance(method, Recipe) and method.uses_derivatives(job)):
        stage = _then_descents(method, job)
    else:
        stage = _with_early_stops(method, job)
    stage = MovingBox(stage, job.budget, job.is_noisy) if job.has_spread else stage
    return Reevaluated.of(stage, job) if job.is_noisy else stage


def _method_alone(method: Method, job: Job) -> Stage[Any]:
    if isinstance(method, Recipe):
        return method.recipe(job)
    assert isinstance(method, Algorithm)
    return Evolution.of(method, job)


def _with_early_stops(method: Method, job: Job) -> Stage[Any]:
    rules: list[Rule] = [] if job.patience is None else [Patience(job.patience)]
    if job.has_tolerance:
        fruitless = tuning.MOST_FRUITLESS_IN_A_FIT if job.form.residuals else tuning.MOST_FRUITLESS
        rules.append(Agreement(tuning.ENOUGH_AGREEING * job.dim, fruitless * job.dim))
    return Until(_method_alone(method, job), tuple(rules)) if rules else _method_alone(method, job)


def _then_descents(method: Method, job: Job) -> Stage[Any]:
    """The method, and then descents on derivatives with at most a quarter of the budget."""
    descent, cost, steps = GradientDescent(job.jacobian_cost), job.jacobian_cost, usual_length(job.dim)
    left = cost * min(min(job.budget // 4, job.budget - job.given) // cost, 4 * steps)
    first = _with_early_stops(method, dataclasses.replace(job, budget=job.budget - left, jacobian_cost=0))
    if not left:
        return first
    more = (
        *many_starts(descent, 2 * cost, cost * steps, left // 3),
        Phase(descent),
        Phase(descent, near_best, repeats=True),
    )
    return chain(Phase(first, reserve=left), Phase(descent, max_evals=left), *(() if job.may_stop_early else more))
