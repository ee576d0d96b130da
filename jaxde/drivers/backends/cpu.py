"""A CPU takes runs one after another, each on a core of its own, and pays for every point and branch that it takes."""

import functools

from jax import Array, lax

from jaxde.drivers.cohort import Answer, Cohort
from jaxde.drivers.compiler_options import Options
from jaxde.drivers.evaluation import Evaluation
from jaxde.engine.engine import Engine, State
from jaxde.objective.traced import Objective
from jaxde.recipes.plan import Plan
from jaxde.stages.stage import Proposal
from jaxde_kernels.chunks import one_by_one
from jaxde_kernels.lanes import any_lane, once, varying_like

JOB = {"lockstep": False}
RUNS_TOGETHER = False
"""Whether all runs of a device are one cohort, whose work is queued while the host goes on."""
LARGEST_PACKED = 512  # between steps, a larger array would cost more to copy than to pass
SECONDS_PER_COORDINATE = 1e-7  # of the optimiser's own work

# Under this many coordinates in all, compiling takes far longer than running. A search with many stages has more code.
_SMALL_JOB, _SMALL_JOB_OF_MANY_STAGES = 10**6, 10**7
# XLA's older code generator takes half as long, for slightly slower code. Newer versions no longer have it.
_QUICK_TO_COMPILE: Options = (("xla_cpu_use_fusion_emitters", False),)
# With so few variables, LLVM unrolls the loops over them, and fuses a product with a later sum if it is told that no
# write in between can touch it. That depends on where the buffers lie, so the two drivers would round differently.
_MOST_UNROLLED_VARIABLES = 3
_WITHOUT_ALIAS_HINTS: Options = (
    ("xla_llvm_enable_alias_scope_metadata", False),
    ("xla_llvm_enable_noalias_metadata", False),
)


def compiler_options(plan: Plan) -> Options:
    job = plan.job
    size, small = (job.budget, _SMALL_JOB) if plan.needs.kinds <= 2 else (job.capacity, _SMALL_JOB_OF_MANY_STAGES)
    if size * job.dim >= small:
        return ()
    return _QUICK_TO_COMPILE + (_WITHOUT_ALIAS_HINTS if job.dim <= _MOST_UNROLLED_VARIABLES else ())


def grain(objective: Objective, plan: Plan, runs: int) -> int:
    """How many points to evaluate at a time, until the live ones are done."""
    return plan.lanes if objective.is_trivial else plan.grain


def should_fuse(compilations: float, in_earlier_calls: float, is_costly: bool) -> bool:
    """Stepping from Python takes as long as this many `compilations` of the loop. Both drivers give the same bits."""
    return compilations + in_earlier_calls > 1


def block(plan: Plan, engine: Engine, objective: Objective) -> int:
    """The rounds between two looks at whether to go on, in a fused loop."""
    return 1


def evaluate(evaluation: Evaluation, proposals: Proposal) -> Answer:
    return one_by_one(evaluation, proposals)


def step(cohort: Cohort, state: State, proposal: Proposal, answer: Answer, closes: bool) -> tuple[State, Proposal]:
    """One step for Python to call. It is the body of a loop, so that XLA compiles it as it does in `advance`."""
    return once(state.record.running, lambda pair: cohort.step(*pair, answer), (state, proposal))


def advance(cohort: Cohort, evaluation: Evaluation, steps: Array, states: State, block: int) -> State:
    """Go on for this many batches, or to the end."""
    return one_by_one(functools.partial(_advance_alone, cohort, evaluation, steps), states)


def _advance_alone(cohort: Cohort, evaluation: Evaluation, steps: Array, state: State) -> State:
    def step(carry: tuple[State, Proposal, Array]) -> tuple[State, Proposal, Array]:
        state, proposal, steps_left = carry
        state, proposal = cohort.step(state, proposal, evaluation(proposal))
        return state, varying_like(lambda: state.record.running, proposal), steps_left - 1

    start = state, cohort.engine.as_planned(Engine.no_proposal, cohort.engine, state), steps + 1
    return lax.while_loop(lambda carry: any_lane(carry[0].record.running) & (carry[2] > 0), step, start)[0]
