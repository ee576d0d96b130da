"""An accelerator takes all runs in lockstep, in few wide kernels. It loses time whenever it must ask the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.drivers.cohort import Cohort
from jaxde.drivers.compiler_options import Options
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.packing import Packed
from jaxde.engine.engine import Engine, State
from jaxde.objective.traced import Objective
from jaxde.recipes.plan import Plan
from jaxde.stages.evolution import Evolution
from jaxde_kernels.lanes import any_lane

JOB = {"lockstep": True}
RUNS_TOGETHER, LARGEST_PACKED, SECONDS_PER_COORDINATE = True, 2048, 0

_LARGEST_PACKED_IN_A_LOOP = 32  # a larger array may be updated in place
_LONGEST_BLOCK, _FEWEST_BLOCKS = 8, 64
_FILLS_A_DEVICE = 512
_CHUNKS_OF_A_USUAL_BATCH = 8  # the last is half empty, on average
_SLOWER_COMPILING = 3  # than for a CPU, while a step from Python takes no longer


def compiler_options(plan: Plan) -> Options:
    """Without this analysis a GPU copies every array that a branch leaves as it is: a hundred launches in "auto".

    It slows compiling, and saves nothing where each round is a whole generation.
    """
    is_plain = type(plan.stage) is Evolution and plan.stage.method.least_batches == 1
    return () if is_plain else (("xla_gpu_copy_insertion_use_region_analysis", True),)


def grain(objective: Objective, plan: Plan, runs: int) -> int | None:
    """Choose how many live lanes to evaluate at a time, or None for all lanes: packing pays only if `fun` is costly."""
    rows = runs * plan.lanes
    if runs > 1 and rows > 2 * _FILLS_A_DEVICE:
        usual = plan.job.budget // plan.usual_steps
        rows = runs * max(-(-_FILLS_A_DEVICE // runs), usual // _CHUNKS_OF_A_USUAL_BATCH)
    return -(-rows // -(-rows // (objective.chunk_size or rows))) if objective.is_costly else None


def should_fuse(compilations: float, in_earlier_calls: float, is_costly: bool) -> bool:
    """The drivers' bits differ, so the job alone decides. A costly function keeps the device busy anyway."""
    return compilations > _SLOWER_COMPILING and not is_costly


def block(plan: Plan, engine: Engine, objective: Objective) -> int:
    generations = plan.usual_steps // engine.batches_per_close
    return 1 if objective.calls_host else min(max(generations // _FEWEST_BLOCKS, 1), _LONGEST_BLOCK)


evaluate, step = Evaluation.__call__, Cohort.step


def advance(cohort: Cohort, evaluation: Evaluation, steps: Array, states: State, block: int) -> State:
    """Asking whether to go on makes the device wait for the host, so the inner loops have fixed lengths."""
    engine, batches = cohort.engine, cohort.engine.batches_per_close

    def packed(states: State) -> Packed:
        return Packed.of(states, jnp, _LARGEST_PACKED_IN_A_LOOP, leading=1)

    def batch(_: Any, runs: Packed) -> Packed:
        states = runs.unpacked()
        proposals = jax.vmap(engine.ask)(states)
        tell = functools.partial(cohort.tell, closes=batches == 1)
        return packed(jax.vmap(tell)(states, proposals, evaluation(proposals)))

    def generation(_: Any, runs: Packed) -> Packed:
        return packed(jax.vmap(engine.close)(lax.fori_loop(0, batches, batch, runs).unpacked()))

    def rounds(carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
        return lax.fori_loop(0, block, batch if batches == 1 else generation, carry[0]), carry[1] - block * batches

    def goes_on(carry: tuple[Packed, Array]) -> Array:
        return any_lane(jnp.any(carry[0].unpacked().record.running)) & (carry[1] > 0)

    return engine.as_planned(lax.while_loop, goes_on, rounds, (packed(states), steps))[0].unpacked()
