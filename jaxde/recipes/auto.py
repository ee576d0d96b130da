"""The default: methods that are quick where they work at all, and then evolution with all that they leave.

Which stages a recipe has may depend on the job's capacity, but its budget changes only their numbers.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

from jax import Array

from jaxde.algorithms.rde import RDE
from jaxde.recipes import sized, tuning, wide
from jaxde.stages.axes import AxisSearch
from jaxde.stages.basin_hopping import BasinHopping, hopping
from jaxde.stages.chain import Phase, chain, given_points, has_gained, has_succeeded
from jaxde.stages.cma.rates import default_population
from jaxde.stages.cma.strategy import CMAStage
from jaxde.stages.compass import CompassSearch
from jaxde.stages.descent.differences import Descent
from jaxde.stages.descent.gradients import usual_length
from jaxde.stages.noise.averaging import Averaging, NoisyCMAStage
from jaxde.stages.random_points import HOPS, SCATTER, Filled, many_starts
from jaxde.stages.samples import (
    across_bounds,
    anywhere,
    at_best,
    closely_at_best,
    is_on_bound,
    just_at_best,
    near_best,
    other_integers,
    where_left,
    widely_at_best,
)
from jaxde.stages.spec import Job
from jaxde.stages.stage import Recipe, Stage, StepContext
from jaxde.stages.until_converged import UntilConverged

_ANYWHERE, _NEAR_BEST, _IF_GAINED = "from a random point", "from near the best point", "if that has gained"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Recipe):
    """Chooses from the kinds of variable, their number, the budget and the constraints."""

    def recipe(self, job: Job) -> Stage[Any]:
        if job.is_noisy:
            stage = under_noise(job)
        elif sized.is_modelled(job) and job.capacity <= tuning.TINY * job.dim and not len(job.integers):
            stage = mostly_models(job)
        elif wide.suits(job):
            stage = wide.in_wide_batches(job)
        elif len(job.integers):
            stage = with_integers(job)
        elif sized.has_many_variables(job) and not (job.jacobian_cost or job.form.residuals):
            stage = many_variables(job)
        else:
            stage = descents_and_evolution(job)
        return Filled(stage) if job.batch else stage

    def uses_derivatives(self, job: Job) -> bool:
        return len(job.reals) > 0


def mostly_models(job: Job) -> Stage[Any]:
    """The recipe for the smallest budgets, which its first trust region often spends whole."""
    model = sized.trust_region(job)
    return chain(
        model,
        Phase(AxisSearch()) if job.form.width == 1 else None,
        *_across_bounds(model, job.budget),
        Phase(model, anywhere, repeats=True, remark=_ANYWHERE),
    )


def descents_and_evolution(job: Job) -> Stage[Any]:
    """The usual recipe: an opening of local searches, the evolution, and descents from its best point."""
    descent, local_cma, finish = sized.descent(job), sized.cma(job, tuning.LOCAL_CMA_SPREAD), sized.finish(job)
    if not isinstance(descent, Descent) or job.form.residuals:
        opening = _many_descents(job, descent)
    else:
        opening = _constrained_opening(job, descent) if job.constraints else _opening(job, descent, local_cma)
    is_plain = job.form.width == 1 and not job.batch  # and then a descent is a better opening than the model
    return chain(
        given_points(job) if is_plain else sized.model_or_x0(job, tuning.FIRST_MODELLED * job.dim),
        *_near_a_good_start(job, descent, local_cma),
        *opening,
        *_across_bounds(descent, finish, finish),
        *_middle(job, descent, local_cma),
        Phase(descent, max_evals=finish),
        next(_across_bounds(descent, finish)),
        Phase(descent, near_best, max_evals=finish, repeats=True, remark=_NEAR_BEST),
    )


def with_integers(job: Job) -> Stage[Any]:
    """The integers and the reals in turns, and then methods that move both at once."""
    compass = CompassSearch()
    cma = sized.cma(job, tuning.WIDE_SPREAD, tuning.MIXED_DOUBLINGS)
    finish = sized.finish(job)
    descent = sized.descent(job) if len(job.reals) else None
    fit = min(sized.long_descent(job) * len(job.reals) // job.dim, sized.share(job, tuning.MIXED_DESCENT_SHARE))
    last = min(tuning.LAST_COMPASS * len(job.integers), finish // 4)
    modelled = sized.share(job, tuning.MIXED_MODEL_SHARE)

    def in_turns() -> Iterator[Phase]:
        yield Phase(compass)
        if descent:
            yield Phase(descent, max_evals=fit, reserve=last)
        for _ in range(tuning.MIXED_TURNS):
            yield Phase(compass, just_at_best, only_if=has_gained, remark=_IF_GAINED)
            if descent:
                yield Phase(descent, max_evals=fit, reserve=last, only_if=has_gained, remark=_IF_GAINED)

    def refitting(max_evals: int, reserve: int) -> Phase | None:
        remark = "after changing an integer"
        return Phase(descent, other_integers, max_evals, reserve, repeats=True, remark=remark) if descent else None

    return chain(
        sized.model_or_x0(job, min(modelled, tuning.FIRST_MODELLED * job.dim)),
        sized.bayesian(job, modelled),
        *in_turns(),
        refitting(sized.share(job, tuning.REFITTING_SHARE), finish),
        Phase(cma, at_best, min(sized.share(job, tuning.MIXED_CMA_SHARE), tuning.MIXED_CMA * job.dim), finish, True),
        *_evolutions(job, None, cma, finish + (sized.share(job, tuning.LAST_REFITTING_SHARE) if descent else 0)),
        Phase(descent, max_evals=fit, reserve=last) if descent else None,
        refitting(job.budget, last),
        Phase(compass, just_at_best),
        Phase(cma, repeats=True),
    )


def many_variables(job: Job) -> Stage[Any]:
    """A gradient by differences is dear and a population learns nothing, so it mostly follows a few random slopes."""
    descent, strategy = sized.descent(job), sized.isotropic(job)
    first, can_descend = tuning.ISOTROPIC_FIRST * job.dim, job.budget > 2 * tuning.ISOTROPIC_FIRST * job.dim
    return chain(
        given_points(job),
        *_near_a_good_start(job, strategy),
        Phase(strategy, max_evals=first * can_descend),
        Phase(descent, max_evals=sized.share(job, tuning.MANY_DESCENT_SHARE) * can_descend),
        Phase(AxisSearch(), max_evals=tuning.AXIS_SEARCH * job.dim * can_descend, only_if=has_succeeded),
        Phase(descent, max_evals=job.budget * can_descend, only_if=has_gained, remark=_IF_GAINED),
        Phase(strategy, repeats=True),
    )


def under_noise(job: Job) -> Stage[Any]:
    """Evolution for as long as it can tell its members apart, and then a method that averages."""
    if sized.has_many_variables(job) and not len(job.integers):
        return chain(given_points(job), sized.isotropic(job))

    def share(job: Job) -> int:
        return max(sized.share(job, tuning.NOISY_EVOLUTION_SHARE), job.given, 1)

    def samples(budget: int) -> int:
        growth = max(budget / (tuning.NOISY_GROWS_FROM * job.dim), 1) ** (1 / 3)
        return job.in_batches(round(default_population(job.dim) * growth))

    first_part = dataclasses.replace(job, budget=share(job), capacity=share(job.at_capacity))
    evolution = sized.shrinking(UntilConverged, RDE(), first_part, last=tuning.LAST_MEMBERS_IF_HARD)
    size = samples(job.budget)
    cma = NoisyCMAStage.of(tuning.NOISY_SPREAD, size, room=samples(job.capacity))
    averaging = Averaging(cma, most_episodes=job.budget // (size * (tuning.NOISY_GENERATIONS + job.dim)))
    return chain(Phase(evolution, max_evals=share(job), until=evolution.is_within_noise), Phase(averaging, where_left))


def _across_bounds(stage: Stage[Any], max_evals: int, reserve: int = 0) -> Iterator[Phase]:
    """An angle whose minimum lies just across its seam ends on a bound. Freeing one may drive others onto theirs."""
    remark = "from the opposite bounds, if the best point is on any"
    yield Phase(stage, across_bounds, max_evals, reserve, only_if=is_on_bound, remark=remark)
    for _ in range(tuning.MORE_CROSSINGS):
        yield Phase(stage, across_bounds, max_evals, reserve, only_if=_has_gained_on_bound, remark=f"{remark} again")


def _has_gained_on_bound(began_at: Array, context: StepContext) -> Array:
    return has_gained(began_at, context) & is_on_bound(began_at, context)


def _near_a_good_start(job: Job, *stages: Stage[Any]) -> Iterator[Phase]:
    """Find out whether `x0` needs steps far shorter than those that suit the box, and if so, take such steps."""
    if hops := sized.hops(job):
        yield hops
        close: dict[str, Any] = {
            "only_if": HOPS.start_is_close,
            "spread": HOPS.close_spread,
            "remark": "on their scale, if that is tiny",
        }
        for stage in stages:
            yield Phase(stage, max_evals=sized.share(job, tuning.NEAR_START_SHARE), reserve=sized.finish(job), **close)


def _opening(job: Job, descent: Descent, local_cma: CMAStage) -> Iterator[Phase]:
    long, usual, finish = sized.long_descent(job), tuning.OPENING * job.dim, sized.finish(job)
    yield Phase(descent, max_evals=long, until=descent.creeps)
    yield Phase(AxisSearch(), max_evals=tuning.AXIS_SEARCH * job.dim, reserve=finish // 2, only_if=has_succeeded)
    yield Phase(descent, max_evals=long, only_if=has_gained, remark=_IF_GAINED)
    if job.patience is not None:  # a fresh search would not catch up with the first descent's lead in time
        yield Phase(local_cma, widely_at_best, reserve=finish, remark="from the best point, with wide steps")
        yield Phase(descent, max_evals=long, only_if=has_gained, remark=_IF_GAINED)
    yield Phase(descent, anywhere, min(sized.share(job, tuning.SECOND_START_SHARE), usual), usual, remark=_ANYWHERE)
    if job.dim >= tuning.LOCAL_CMA_FROM:
        remark = "around the best point, if that descent came back to it"
        yield Phase(
            local_cma,
            max_evals=tuning.LOCAL_CMA * job.dim,
            reserve=finish,
            only_if=descent.has_come_back,
            remark=remark,
        )
    if job.has_tolerance:
        most = min(tuning.CONFIRMING * job.dim, sized.share(job, tuning.CONFIRMING_SHARE))
        yield Phase(descent, anywhere, most, usual, repeats=True, remark=_ANYWHERE)
    elif sized.is_long(job) or job.dim >= tuning.LARGE_FROM:
        yield Phase(
            descent, anywhere, sized.share(job, tuning.MORE_STARTS_SHARE), usual, repeats=True, remark=_ANYWHERE
        )


def _constrained_opening(job: Job, descent: Descent) -> Iterator[Phase]:
    most = sized.share(job, tuning.CONSTRAINED_STARTS_SHARE)
    if job.has_tolerance:  # or their gaining nothing could stop the run before its best point has been polished
        most = min(most, tuning.CONFIRMING * job.dim)
    yield Phase(descent, max_evals=sized.long_descent(job))
    yield Phase(descent, anywhere, most, tuning.OPENING * job.dim, repeats=True, remark=_ANYWHERE)


def _many_descents(job: Job, descent: Stage[Any]) -> Iterator[Phase]:
    """With derivatives or residuals a descent is cheap, so there is room for many."""
    step = job.jacobian_cost or job.dim + tuning.STEP_LENGTHS
    long = step * usual_length(job.dim)
    if job.form.residuals:  # a fit that takes more than a few steps may well be in the wrong minimum
        survey = min(int(tuning.SURVEY_SHARE * (job.budget - tuning.KEPT_FROM_SURVEY * step)), tuning.SURVEY * step)
        yield Phase(descent, max_evals=tuning.FIRST_TRY * step if survey > 0 else 0)
        yield Phase(SCATTER, max_evals=survey)
        yield Phase(descent, where_left, max_evals=long if survey > 0 else 0, remark="from the best of them")
    yield Phase(descent, max_evals=long)
    share = tuning.FIT_STARTS_SHARE if job.form.residuals or job.form.equalities else tuning.MANY_STARTS_SHARE
    has_funnels = job.form.width == 1 and job.dim >= tuning.HOPPING_FROM
    share = tuning.STARTS_BEFORE_HOPPING_SHARE if has_funnels else share
    yield from many_starts(descent, tuning.SAMPLES_PER_START * step, long, reserve=round((1 - share) * job.budget))
    if has_funnels:
        yield from hopping(BasinHopping(*tuning.HOPPING), descent, long, sized.share(job, tuning.AFTER_HOPPING_SHARE))
    yield Phase(descent, max_evals=min(long, sized.share(job, tuning.POLISH_SHARE)))


def _middle(job: Job, descent: Stage[Any], cma: CMAStage) -> Iterator[Phase]:
    if sized.is_modelled(job):
        yield Phase(sized.trust_region(job), anywhere, reserve=sized.finish(job) // 3, repeats=True, remark=_ANYWHERE)
        return
    is_tiny_fit = job.form.residuals > 0 and job.capacity <= tuning.TINY * job.dim
    if is_tiny_fit:  # descents would leave the evolution next to nothing, and it is slow to compile
        return
    yield from _evolutions(job, descent, cma, sized.finish(job))


def _evolutions(job: Job, descent: Stage[Any] | None, cma: CMAStage, finish: int) -> Iterator[Phase]:
    evolution = sized.evolution(job)
    if job.may_stop_early:  # a population that is planned for the whole budget would settle only at its end
        for most in tuning.GROWING_EVOLUTIONS:
            yield Phase(evolution, anywhere if job.has_tolerance else at_best, most * job.dim, finish)
            if descent:
                yield Phase(descent, max_evals=finish, only_if=has_gained, remark=_IF_GAINED)
            if job.has_tolerance:  # a descent stalls at a kink, yet too low for a short evolution to overtake it
                yield Phase(cma, closely_at_best, tuning.LOCAL_CMA * job.dim, finish, remark="close to the best point")
    elif sized.is_large(job) and descent:  # a second population would mostly find the same minimum
        yield Phase(evolution, reserve=finish)
        yield Phase(descent, anywhere, sized.share(job, tuning.RESTARTS_SHARE), finish, repeats=True, remark=_ANYWHERE)
    yield Phase(evolution, anywhere if job.has_tolerance else at_best, reserve=finish, repeats=True)
