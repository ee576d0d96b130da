"""Compiling a cohort's two programs once, for any thread to run."""

import functools
from concurrent import futures
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled, Lowered

from jaxde.driver.cohort import Cohort
from jaxde.driver.engine import State
from jaxde.driver.record import Record

# Under this many coordinates in all, compiling takes far longer than running.
_SMALL_JOB = 10**6


class Programs(NamedTuple):
    start: Compiled
    advance: Compiled
    state_bytes: int


def _start(cohort: Cohort, first_run: Array) -> tuple[State, Record]:
    states = cohort.start(first_run)
    return states, cohort.records(states)


def _advance(cohort: Cohort, states: State, steps: Array) -> tuple[State, Record]:
    states = cohort.advance(states, steps)
    return states, cohort.records(states)


def programs_for(cohort: Cohort) -> Programs:
    """Compiled ahead of time, as `jit` would look at the settings of whichever thread called it."""
    leaves, tree = jax.tree.flatten(cohort)
    return _compile(tree, tuple(map(jax.typeof, leaves)), repr(jax.config.values))


@functools.lru_cache(maxsize=64)
def _compile(tree: Any, types: tuple[Any, ...], settings: str) -> Programs:
    cohort = tree.unflatten(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types)
    plan, number = cohort.engine.plan, jax.ShapeDtypeStruct((), np.int32)
    hurry = not plan.lockstep and plan.sizes.budget * cohort.engine.layout.dim < _SMALL_JOB
    start = jax.jit(_start).lower(cohort, number)
    states = cohort.placed(start.out_info[0])
    with futures.ThreadPoolExecutor(1) as pool:
        starting = pool.submit(_build, start, hurry)
        advance = _build(jax.jit(_advance, donate_argnums=1).lower(cohort, states, number), hurry)
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(states))
    return Programs(starting.result(), advance, state_bytes)


def _build(lowered: Lowered, hurry: bool) -> Compiled:
    if hurry:
        try:
            return lowered.compile(HURRY)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
    return lowered.compile()
import os
HURRY=eval(os.environ.get("HURRY",'{"xla_cpu_use_fusion_emitters": False}'))
