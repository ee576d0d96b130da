"""The stages that the recipes of "auto" are made of, each with the sizes and numbers that suit a job."""

import math
from typing import Any

from jaxde.algorithms.eigen_crossover import EigenCrossoverRDE
from jaxde.algorithms.rde import RDE
from jaxde.algorithms.rdex import RDE26
from jaxde.core.algorithm import Algorithm
from jaxde.core.sizes import Sizes
from jaxde.core.value import Form
from jaxde.operators import epsilon
from jaxde.recipes import tuning
from jaxde.stages.bayesian import BayesianSearch
from jaxde.stages.chain import Phase, given_points
from jaxde.stages.cma.rates import default_population
from jaxde.stages.cma.strategy import CMAStage
from jaxde.stages.descent.differences import Descent
from jaxde.stages.descent.gradients import GradientDescent
from jaxde.stages.evolution import HARMLESS_BATCH
from jaxde.stages.isotropic import IsotropicStrategy
from jaxde.stages.random_points import HOPS
from jaxde.stages.spec import Job
from jaxde.stages.stage import Stage
from jaxde.stages.trust_region.search import TrustRegion
from jaxde.stages.until_converged import Seeded, UntilConverged
from jaxde.stages.wrappers import Balanced


def share(job: Job, part: float) -> int:
    return int(part * job.budget)


def finish(job: Job) -> int:
    """The evaluations that are kept for a last descent."""
    return min(share(job, tuning.FINISH_SHARE), tuning.FINISH * job.dim)


def long_descent(job: Job) -> int:
    """BFGS needs some steps for each variable."""
    by_square = min(share(job, tuning.OPENING_SHARE), tuning.OPENING_PER_D_SQUARED * job.dim**2)
    return max(tuning.OPENING * job.dim, by_square)


def is_long(job: Job) -> bool:
    return job.capacity > tuning.LONG * job.dim


def is_large(job: Job) -> bool:
    return is_long(job) and job.dim >= tuning.LARGE_FROM and not job.constraints


def descent(job: Job) -> Stage[Any]:
    """The smaller the budget, the less of it should go to polishing what may not be the best basin."""
    if job.jacobian_cost:
        return GradientDescent(job.jacobian_cost)
    lengths = tuning.STEP_LENGTHS if job.capacity > tuning.TINY * job.dim else tuning.FEW_STEP_LENGTHS
    creeping = min(tuning.CREEPING * (tuning.OPENING * job.dim / job.budget) ** 3, tuning.MOST_CREEPING)
    # Bold steps learn a narrow valley sooner, but it takes a step for each variable to tame them.
    is_bold = lengths == 1 and job.budget >= tuning.BOLD_FROM * job.dim * (job.dim + 1)
    creeps_after, boldness = share(job, tuning.CREEPS_AFTER_SHARE), tuning.BOLDNESS if is_bold else 1.0
    return Descent(lengths, tuning.FIRST_STEP, tuning.HOPELESS, creeping, creeps_after, boldness)


def cma(job: Job, spread: float, doublings: int = 0) -> CMAStage:
    size = job.in_batches(default_population(job.dim))
    return CMAStage(size, size << doublings, spread, size, size << doublings)


def hops(job: Job) -> Phase | None:
    count = job.in_batches(min(tuning.HOPS + tuning.HOPS_PER_D * job.dim, share(job, tuning.HOPS_SHARE)))
    return Phase(HOPS, max_evals=count) if count and job.given and not job.has_spread else None


def _are_few_and_slow(job: Job, most_per_variable: int) -> bool:
    """Whether the evaluations are so few, and a time limit leaves each long enough to fit a model."""
    return job.capacity <= most_per_variable * job.dim and job.seconds_each >= tuning.MODELLED_FROM_SECONDS


def is_modelled(job: Job) -> bool:
    """Whether evaluations are so few that each is worth the fitting of a model. Derivatives are worth more."""
    rung = tuning.SMALL if job.dim < tuning.LARGE_FROM else tuning.TINY * (job.dim <= tuning.MODELLED_UP_TO)
    fits = (job.batch or 1) <= tuning.MOST_MODELLED_LANES and job.constraints <= tuning.MOST_MODELLED_POINTS
    return _are_few_and_slow(job, rung) and fits and not (job.jacobian_cost or job.labels)


def trust_region(job: Job) -> TrustRegion:
    """A trust region with room for somewhat more points than a quadratic has coefficients."""
    room = min(math.comb(job.dim + 2, 2) + 3 * job.dim + 12, tuning.MOST_MODELLED_POINTS) + (job.batch or 1) - 1
    return TrustRegion(room, job.form if room * job.form.residuals <= tuning.MOST_MODELLED_NUMBERS else Form())


def model_or_x0(job: Job, most: int) -> Phase | None:
    """The first phase: the points of `x0`, or a trust region that evaluates those and `most` more."""
    if not is_modelled(job):
        return given_points(job)
    return Phase(trust_region(job), max_evals=job.in_batches(job.given + most))


def bayesian(job: Job, most: int) -> Phase | None:
    """The model for a small budget where the trust region does not serve, as it would take labels to be ordered."""
    if is_modelled(job) or not _are_few_and_slow(job, tuning.SMALL) or job.dim > tuning.BAYESIAN_UP_TO:
        return None
    search = BayesianSearch(*tuning.BAYESIAN, room=tuning.BAYESIAN_POINTS)
    return Phase(search, max_evals=min(most, tuning.BAYESIAN_POINTS))


def isotropic(job: Job) -> IsotropicStrategy:
    population = job.in_batches(default_population(job.dim))
    return IsotropicStrategy(tuning.ISOTROPIC_DISTANCE, tuning.ISOTROPIC_STRIDE, population, job.is_noisy)


def has_many_variables(job: Job) -> bool:
    """Whether there are too many for a population to learn how they interact."""
    return job.dim >= tuning.MANY_FROM and not is_long(job) and not job.constraints


def evolution(job: Job) -> Stage[Any]:
    if job.constraints:
        inner = shrinking(UntilConverged, RDE(), job, last=tuning.LAST_MEMBERS_IF_HARD)
        return Balanced(inner, inner.schedule.first)
    if is_large(job) and (job.batch or 0) <= HARMLESS_BATCH:
        return shrinking(UntilConverged, RDE26(), job, tuning.RDE26_MEMBERS)
    algorithm = EigenCrossoverRDE() if job.dim in tuning.EIGEN_CROSSOVER and not job.labels else RDE()
    return shrinking(
        UntilConverged if is_long(job) or job.has_tolerance else Seeded, algorithm, job, tuning.RDE_MEMBERS
    )


def shrinking(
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
