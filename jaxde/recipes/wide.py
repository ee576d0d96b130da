"""The recipe of "auto" for wide batches, where rounds are scarce and lanes are not: all methods run at once."""

import dataclasses
import math
from typing import Any

from jaxde.recipes import sized, tuning
from jaxde.stages.axes import AxisSearch
from jaxde.stages.chain import Phase, chain, has_nothing, has_succeeded
from jaxde.stages.cma.strategy import CMAStage
from jaxde.stages.descent.gradients import GradientDescent
from jaxde.stages.random_points import HOPS, SCATTER, scattered
from jaxde.stages.samples import anywhere, at_or_near_best
from jaxde.stages.spec import Job
from jaxde.stages.stage import Stage
from jaxde.stages.wide import newton
from jaxde.stages.wide.by_differences import ByDifferences
from jaxde.stages.wide.many_starts import ManyStarts
from jaxde.stages.wide.self_adaptive import SelfAdaptiveStrategy
from jaxde.stages.wide.side_by_side import SideBySide


def suits(job: Job) -> bool:
    """Whether a batch has room for a descent's slopes beside an evolution strategy."""
    least = tuning.FEWEST_LANES if job.jacobian_cost else 2 * (job.dim + 3)
    return (job.batch or 0) >= least and len(job.reals) > 0


def in_wide_batches(job: Job) -> Stage[Any]:
    """The searches side by side, and if there are rounds to spare, an evolution with all the lanes."""
    together, hops = _side_by_side(job, job.batch or 0), sized.hops(job)
    a_round = (job.batch or 0) * max(job.jacobian_cost, 1)
    opening, finish = (
        a_round * int(rounds + more * job.dim) for rounds, more in (tuning.WIDE_OPENING, tuning.WIDE_FINISH)
    )
    before = sized.model_or_x0(job, tuning.WIDE_FIRST_MODELLED * job.dim), hops
    first = Phase(together, spread=HOPS.close_spread if hops else None)
    if job.budget < 2 * opening or job.may_stop_early:  # an evolution would settle only at the budget's end
        return chain(*before, first)
    evolution = Phase(sized.evolution(job), reserve=2 * finish, repeats=True)
    return chain(*before, dataclasses.replace(first, max_evals=opening), evolution, together)


def _side_by_side(job: Job, batch: int) -> SideBySide:
    descents, newtons = _descents(job, batch), _newtons(job, batch)
    parts: list[tuple[Stage[Any], int]] = [(each, each.count * each.lanes_each) for each in (descents, newtons) if each]
    if not (job.constraints or job.jacobian_cost):
        parts[0] = _after_axes(job, batch, *parts[0]), parts[0][1]
    left = batch - sum(lanes for _, lanes in parts)
    stages, lanes = zip((_strategies(job, left), left), *parts, strict=True)
    return SideBySide(stages, lanes)


def _descents(job: Job, batch: int) -> ManyStarts:
    is_plain = job.form.width == 1
    share = tuning.DERIVATIVES_SHARE if job.jacobian_cost else tuning.DESCENTS_SHARE[not is_plain]
    room, most = int(share * batch), max(job.most_rows // max(job.dim, job.parts), 1)

    def descent(lengths: int, is_two_sided: bool) -> Stage[Any]:
        inner = GradientDescent(job.jacobian_cost, tuning.WIDE_FIRST_STEP, lengths)
        return inner if job.jacobian_cost else ByDifferences(inner, len(job.reals) if is_two_sided else 1)

    forms = () if job.jacobian_cost else tuning.DESCENT_FORMS
    choices = ((descent(lengths, is_two_sided), copies) for lengths, is_two_sided, copies in forms)
    stage = next((stage for stage, copies in choices if copies * stage.needs(job).lanes <= room), descent(1, False))
    each = stage.needs(job).lanes
    return ManyStarts(stage, tuning.WIDE_HOPELESS, min(max(room // each, 1), most), each, at_or_near_best, scattered)


def _newtons(job: Job, batch: int) -> ManyStarts | None:
    each = newton.lanes_for(job)
    if job.form.width > 1 or job.jacobian_cost or each > tuning.NEWTON_SHARES[1] * batch:
        return None
    count = min(max(int(tuning.NEWTON_SHARES[0] * batch) // each, 1), tuning.MOST_NEWTONS)
    return ManyStarts(
        newton.Newton(tuning.STENCIL_WIDTH), tuning.WIDE_HOPELESS, count, each, at_or_near_best, scattered
    )


def _after_axes(job: Job, batch: int, descents: Stage[Any], lanes: int) -> Stage[Any]:
    """The axis search needs a point with a value, so a round of random points comes first."""
    axes = AxisSearch(min(max((lanes - 1) // len(job.reals), 1), tuning.MOST_AXIS_PROBES))
    first_round = Phase(SCATTER, max_evals=1, only_if=has_nothing)
    return chain(first_round, Phase(axes, max_evals=tuning.AXIS_SEARCH * batch, only_if=has_succeeded), descents)


def _strategies(job: Job, lanes: int) -> Stage[Any]:
    """CMA-ES is slower to close in, and so ends lower if it has generations enough."""
    has_generations = job.budget >= tuning.CMA_ROUNDS * (job.batch or 0) * max(job.jacobian_cost, 1)
    if has_generations or lanes < job.dim or job.dim > tuning.SELF_ADAPTIVE_UP_TO:
        cma = CMAStage.of(tuning.WIDE_SPREAD, lanes)
        return chain(cma, Phase(cma, anywhere, repeats=True, remark="from a random point"))
    count = min(max(lanes // (tuning.LANES_PER_STRATEGY * job.dim**2), 1), tuning.MOST_STRATEGIES)
    strategy = SelfAdaptiveStrategy(tuning.WIDE_SPREAD, *tuning.SELF_ADAPTIVE)
    return ManyStarts(strategy, math.inf, count, lanes // count, anywhere, anywhere)
