"""The default: methods that are quick where they work at all, and then evolution with all that they leave.

Which stages a recipe has may depend on the job's capacity, but its budget changes only their numbers.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from jaxde.algorithms.eigen_crossover import EigenCrossoverRDE
from jaxde.algorithms.rde import RDE
from jaxde.algorithms.rdex import RDE26
from jaxde.core.algorithm import Algorithm
from jaxde.core.sizes import Sizes
from jaxde.operators import epsilon
from jaxde.recipes import tuning
from jaxde.stages.axes import AxisSearch
from jaxde.stages.chain import Phase, chain, given_points, has_gained, has_succeeded
from jaxde.stages.cma.rates import default_population
from jaxde.stages.cma.strategy import CMAStage
from jaxde.stages.descent.differences import Descent
from jaxde.stages.descent.gradients import GradientDescent, usual_length
from jaxde.stages.evolution import HARMLESS_BATCH
from jaxde.stages.filling import Filled, SideBySide
from jaxde.stages.hops import Hops
from jaxde.stages.noise.averaging import Averaging, NoisyCMAStage
from jaxde.stages.samples import anywhere, near_best, where_left
from jaxde.stages.scatter import SCATTER, many_starts
from jaxde.stages.spec import Job
from jaxde.stages.stage import Recipe, Stage
from jaxde.stages.until_converged import Seeded, UntilConverged
from jaxde.stages.wrappers import Balanced


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Recipe):
    """Chooses from the dimension, the budget and the constraints."""

    def recipe(self, job: Job) -> Stage[Any]:
        if job.is_noisy:
            stage = under_noise(job)
        elif not len(job.reals):
            stage = all_integers(job)
        elif (job.batch or 0) >= 2 * (job.dim + 3) and not job.jacobian_cost:
            stage = in_wide_batches(job, job.batch or 0)
        else:
            stage = descents_and_evolution(job)
        return Filled(stage) if job.batch else stage

    def uses_derivatives(self, job: Job) -> bool:
        return job.patience is None and len(job.reals) > 0


def descents_and_evolution(job: Job) -> Stage[Any]:
    """The usual recipe: an opening of local searches, the evolution, and descents from its best point."""
    descent = GradientDescent(job.jacobian_cost) if job.jacobian_cost else _descent(job, tuning.STEP_LENGTHS)
    finish, local_cma = min(_share(job, tuning.FINISH_SHARE), tuning.FINISH * job.dim), _local_cma(job)
    if job.patience is not None:  # an opening's early lead would outlast it, and end the run in the first minimum
        opening: Iterator[Phase] = iter(())
    elif not isinstance(descent, Descent) or job.form.residuals:
        opening = _many_descents(job, descent)
    else:
        opening = _constrained_opening(job, descent) if job.constraints else _opening(job, descent, local_cma, finish)
    return chain(
        given_points(job),
        *_near_a_good_start(job, (descent, local_cma), finish),
        *opening,
        *_middle(job, descent, finish),
        Phase(descent, max_evals=finish),
        Phase(descent, near_best, max_evals=finish, repeats=True),
    )


def all_integers(job: Job) -> Stage[Any]:
    return chain(Phase(_evolution(job), repeats=True))


def in_wide_batches(job: Job, batch: int) -> Stage[Any]:
    """Rounds are scarce and lanes are not, so descents run beside CMA-ES rather than before it."""
    descent, lanes = (
        _descent(job, tuning.WIDE_STEP_LENGTHS),
        min(max(job.dim + 1, tuning.WIDE_STEP_LENGTHS), batch // 2),
    )
    opening, finish = (
        batch * int(rounds + more * job.dim) for rounds, more in (tuning.WIDE_OPENING, tuning.WIDE_FINISH)
    )
    descents = chain(
        Phase(descent, max_evals=opening // 2),
        None if job.constraints else Phase(AxisSearch(), max_evals=tuning.AXIS_SEARCH * batch, only_if=has_succeeded),
        Phase(descent, only_if=has_gained),
        Phase(descent, anywhere, reserve=finish, repeats=True),
        descent,
        Phase(descent, near_best, repeats=True),
    )
    cma, hops = CMAStage.of(tuning.WIDE_SPREAD, batch - lanes), _hops(job)
    both = SideBySide(chain(cma, Phase(cma, anywhere, repeats=True)), descents, lanes)
    first = Phase(both, spread=hops.close_spread if hops else None)
    before = given_points(job), hops and Phase(hops, max_evals=hops.count)
    if job.budget < 2 * opening:
        return chain(*before, first)
    evolution = Phase(_evolution(job), reserve=2 * finish, repeats=True)
    return chain(*before, dataclasses.replace(first, max_evals=opening), evolution, both)


def under_noise(job: Job) -> Stage[Any]:
    """Evolution for as long as it can tell its members apart, and then a method that averages."""

    def share(job: Job) -> int:
        return max(_share(job, tuning.NOISY_EVOLUTION_SHARE), job.given, 1)

    def samples(budget: int) -> int:
        growth = max(budget / (tuning.NOISY_GROWS_FROM * job.dim), 1) ** (1 / 3)
        return job.in_batches(round(default_population(job.dim) * growth))

    first_part = dataclasses.replace(job, budget=share(job), capacity=share(job.at_capacity))
    evolution, size = _sized(UntilConverged, RDE(), first_part, last=tuning.LAST_MEMBERS_IF_HARD), samples(job.budget)
    cma = NoisyCMAStage.of(tuning.NOISY_SPREAD, size, room=samples(job.capacity))
    averaging = Averaging(cma, most_episodes=job.budget // (size * (tuning.NOISY_GENERATIONS + job.dim)))
    return chain(Phase(evolution, max_evals=share(job), until=evolution.is_within_noise), Phase(averaging, where_left))


def _share(job: Job, share: float) -> int:
    return int(share * job.budget)


def _descent(job: Job, lengths: int) -> Descent:
    """The smaller the budget, the less of it should go to polishing what may not be the best minimum."""
    creeping = min(tuning.CREEPING * (tuning.OPENING * job.dim / job.budget) ** 3, tuning.MOST_CREEPING)
    return Descent(lengths, tuning.FIRST_STEP, tuning.HOPELESS, creeping, _share(job, tuning.CREEPS_AFTER_SHARE))


def _local_cma(job: Job) -> CMAStage:
    return CMAStage.of(tuning.LOCAL_CMA_SPREAD, job.in_batches(default_population(job.dim)))


def _hops(job: Job) -> Hops | None:
    count = job.in_batches(min(tuning.HOPS + tuning.HOPS_PER_D * job.dim, _share(job, tuning.HOPS_SHARE)))
    return Hops(count) if count and job.given and not job.has_spread else None


def _near_a_good_start(job: Job, stages: tuple[Stage[Any], ...], finish: int) -> Iterator[Phase]:
    """Find out whether `x0` needs steps far shorter than those that suit the box, and if so, take such steps."""
    if hops := _hops(job):
        yield Phase(hops, max_evals=hops.count)
        most = _share(job, tuning.NEAR_START_SHARE)
        for stage in stages:
            yield Phase(stage, max_evals=most, reserve=finish, only_if=hops.start_is_close, spread=hops.close_spread)


def _long_descent(job: Job) -> int:
    """BFGS needs some steps for each variable."""
    return max(
        tuning.OPENING * job.dim, min(_share(job, tuning.OPENING_SHARE), tuning.OPENING_PER_D_SQUARED * job.dim**2)
    )


def _opening(job: Job, descent: Descent, local_cma: CMAStage, finish: int) -> Iterator[Phase]:
    long, usual = _long_descent(job), tuning.OPENING * job.dim
    yield Phase(descent, max_evals=long, until=descent.creeps)
    yield Phase(AxisSearch(), max_evals=tuning.AXIS_SEARCH * job.dim, reserve=finish // 2, only_if=has_succeeded)
    yield Phase(descent, max_evals=long, only_if=has_gained)
    yield Phase(descent, anywhere, min(_share(job, tuning.SECOND_START_SHARE), usual), reserve=usual)
    if job.dim >= tuning.LOCAL_CMA_FROM:
        yield Phase(local_cma, max_evals=tuning.LOCAL_CMA * job.dim, reserve=finish, only_if=descent.has_come_back)
    if _is_long(job) or job.dim >= tuning.LARGE_FROM:
        yield Phase(descent, anywhere, _share(job, tuning.MORE_STARTS_SHARE), reserve=usual, repeats=True)


def _constrained_opening(job: Job, descent: Descent) -> Iterator[Phase]:
    yield Phase(descent, max_evals=_long_descent(job))
    yield Phase(descent, anywhere, _share(job, tuning.CONSTRAINED_STARTS_SHARE), tuning.OPENING * job.dim, repeats=True)


def _many_descents(job: Job, descent: Stage[Any]) -> Iterator[Phase]:
    """With derivatives or residuals a descent is cheap, so there is room for many."""
    step = job.jacobian_cost or job.dim + tuning.STEP_LENGTHS
    long = step * usual_length(job.dim)
    if job.form.residuals:  # a fit that takes more than a few steps may well be in the wrong minimum
        survey = min(int(tuning.SURVEY_SHARE * (job.budget - tuning.KEPT_FROM_SURVEY * step)), tuning.SURVEY * step)
        yield Phase(descent, max_evals=tuning.FIRST_TRY * step if survey > 0 else 0)
        yield Phase(SCATTER, max_evals=survey)
        yield Phase(descent, where_left, max_evals=long if survey > 0 else 0)
    yield Phase(descent, max_evals=long)
    share = tuning.FIT_STARTS_SHARE if job.form.residuals or job.form.equalities else tuning.MANY_STARTS_SHARE
    yield from many_starts(descent, tuning.SAMPLES_PER_START * step, long, reserve=round((1 - share) * job.budget))
    yield Phase(descent, max_evals=min(long, _share(job, tuning.POLISH_SHARE)))


def _middle(job: Job, descent: Stage[Any], finish: int) -> Iterator[Phase]:
    if _is_tiny_fit(job):  # descents would leave the evolution next to nothing, and it is slow to compile
        return
    evolution = _evolution(job)
    if _is_large(job):  # a second population would mostly find the same minimum
        yield Phase(evolution, reserve=finish)
        yield Phase(descent, anywhere, _share(job, tuning.RESTARTS_SHARE), reserve=finish, repeats=True)
    yield Phase(evolution, reserve=finish, repeats=True)


def _is_tiny_fit(job: Job) -> bool:
    is_plain = len(job.reals) == job.dim and not job.constraints and job.patience is None
    return is_plain and job.form.residuals > 0 and job.capacity <= tuning.TINY * job.dim


def _is_long(job: Job) -> bool:
    return job.capacity > tuning.LONG * job.dim


def _is_large(job: Job) -> bool:
    return _is_long(job) and job.dim >= tuning.LARGE_FROM and not job.constraints


def _evolution(job: Job) -> Stage[Any]:
    if job.constraints:
        evolution = _sized(UntilConverged, RDE(), job, last=tuning.LAST_MEMBERS_IF_HARD)
        return Balanced(evolution, evolution.schedule.first)
    if _is_large(job) and (job.batch or 0) <= HARMLESS_BATCH:
        return _sized(UntilConverged, RDE26(), job, tuning.RDE26_MEMBERS)
    algorithm = EigenCrossoverRDE() if job.dim in tuning.EIGEN_CROSSOVER else RDE()
    return _sized(UntilConverged if _is_long(job) else Seeded, algorithm, job, tuning.RDE_MEMBERS)


def _sized(
    kind: type[UntilConverged],
    algorithm: Algorithm[Any, Any],
    job: Job,
    factor: float = 1,
    last: int = tuning.LAST_MEMBERS,
) -> UntilConverged:
    """The papers' populations suit 10,000·D evaluations. With fewer, they would leave too few generations."""

    def sizes(budget: int) -> Sizes:
        by_root = tuning.PER_ROOT_OF_D_TIMES_BUDGET * math.sqrt(job.dim * budget)
        more = min(by_root, tuning.MEMBERS_SHARE * budget, tuning.MEMBERS_PER_D * job.dim, job.most_rows)
        first = max(round(factor * (tuning.LEAST_MEMBERS + more)), job.given, last)
        return Sizes(job.in_batches(first), job.in_batches(last), budget, step=job.batch or 1)

    return kind(sizes(job.budget).schedule(), {}, algorithm, sizes(job.capacity), epsilon.capped)
