"""Whether to step a JAX function or to fuse it with the optimiser."""

import dataclasses
import functools
import math
from collections.abc import Hashable

from jaxde.drivers.cohort import Cohort
from jaxde.drivers.driver import Driver, Usage
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.fused import FusedDriver
from jaxde.drivers.placement import Placement
from jaxde.drivers.programs import signature_of
from jaxde.drivers.stepped import JaxSteppedDriver, ShardedObjectiveDriver
from jaxde.recipes.plan import Plan

# Compiling the fused loop takes as long as this many steps from Python, and more for each kind of stage.
STEPS_PER_COMPILATION, STEPS_PER_KIND = 6000, 3000
RUNS_PER_STEP = 8


@functools.lru_cache(maxsize=256)
def usage_of(signature: Hashable) -> Usage:
    """The `Usage` that all calls with this optimiser and this function share."""
    return Usage()


def driver_for(
    cohort: Cohort, evaluation: Evaluation, plan: Plan, where: Placement, is_timed: bool, is_small: bool
) -> Driver:
    """Fuse if stepping from Python would cost as much as compiling the loop does.

    `is_small` is whether the states of several runs take next to no memory.
    """
    objective, runs = evaluation.objective, int(cohort.runs)
    if objective.uses_devices:
        return ShardedObjectiveDriver(cohort, plan, where, Usage(), evaluation)
    # A loop with callbacks would have to be traced again in each call, so earlier calls say nothing for it.
    usage = Usage() if objective.calls_host else usage_of(signature_of((cohort, evaluation)))
    # Runs that are cheap and small share their steps. Those that are not get a core each.
    shares_steps = cohort.size == 1 and 2 * runs >= RUNS_PER_STEP and is_small and not objective.is_costly
    size = RUNS_PER_STEP if shares_steps else cohort.size
    cohorts, break_even = -(-runs // size), max(STEPS_PER_COMPILATION + STEPS_PER_KIND * plan.needs.kinds, 1e-9)
    earlier = math.inf if usage.is_fused else usage.stepped / break_even
    is_hurried = is_timed and not objective.is_costly  # compiling is not counted in a time limit, but stepping is
    if is_hurried or where.backend.should_fuse(cohorts * plan.usual_steps / break_even, earlier, objective.is_costly):
        usage.is_fused = True
        return FusedDriver(cohort, plan, where, usage, evaluation)
    cohort, where = dataclasses.replace(cohort, size=size), where._replace(threads=min(where.threads, cohorts))
    return JaxSteppedDriver(cohort, plan, where, usage, evaluation)
