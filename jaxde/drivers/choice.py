"""Whether to step a JAX function or to fuse it with the optimiser."""

import functools
from collections.abc import Hashable

from jaxde.drivers.cohort import Cohort
from jaxde.drivers.driver import Driver, Usage
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.fused import FusedDriver
from jaxde.drivers.programs import signature_of
from jaxde.drivers.stepped import JaxSteppedDriver, ShardedObjectiveDriver
from jaxde.recipes.plan import Plan

# Compiling the fused loop takes about as long as so many steps from Python, and so many more for each kind of stage.
STEPS_PER_COMPILATION, STEPS_PER_KIND = 6000, 3000
# For a GPU, compiling takes about three times as long, and a step from Python no longer.
_SLOWER_COMPILING_IN_LOCKSTEP = 3
RUNS_PER_STEP = 8


@functools.lru_cache(maxsize=256)
def usage_of(signature: Hashable) -> Usage:
    """The same object for every call with this optimiser and this function."""
    return Usage()


def driver_for(
    cohort: Cohort, evaluation: Evaluation, plan: Plan, threads: int, is_timed: bool, is_small: bool
) -> Driver:
    """Fuse if stepping from Python would cost as much as compiling the loop does.

    On a CPU both give the same bits, so the steps of earlier calls count too. On an accelerator they do not, so it goes
    by the job alone, and a call gives the same answer however often it is repeated. `is_small` is whether the
    states of several runs take next to no memory.
    """
    objective = evaluation.objective
    if objective.uses_devices:
        return ShardedObjectiveDriver(cohort, plan, threads, Usage(), evaluation)
    # A loop with callbacks would have to be traced again in each call, so earlier calls say nothing for it.
    usage = Usage() if objective.calls_host else usage_of(signature_of((cohort, evaluation)))
    runs, is_costly = int(cohort.runs), objective.is_costly
    break_even = STEPS_PER_COMPILATION + STEPS_PER_KIND * plan.needs.kinds
    # Compiling is not counted in a time limit, but stepping is.
    is_hurried = is_timed and not is_costly
    if plan.job.lockstep:  # where a costly function keeps the device busy while Python queues the next steps
        is_long = plan.usual_steps > _SLOWER_COMPILING_IN_LOCKSTEP * break_even
        size, fuses = cohort.size, is_hurried or is_long and not is_costly
    else:
        # Runs that are cheap and small share their steps. Those that are not get a core each.
        shares_steps = cohort.mesh is None and 2 * runs >= RUNS_PER_STEP and is_small and not is_costly
        size = RUNS_PER_STEP if shares_steps else cohort.size
        usage.is_fused |= is_hurried or usage.stepped + -(-runs // size) * plan.usual_steps > break_even
        fuses = usage.is_fused
    if fuses:
        return FusedDriver(cohort, plan, threads, usage, evaluation)
    cohort = Cohort(cohort.engine, cohort.key, cohort.runs, size, cohort.mesh)
    return JaxSteppedDriver(cohort, plan, min(threads, -(-runs // size)), usage, evaluation)
