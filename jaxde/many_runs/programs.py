"""Compiling a search's programs once, for any thread to run."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Hashable
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled, Lowered

from jaxde.core import memory
from jaxde.many_runs.cohort import Cohort
from jaxde.one_run import backend
from jaxde.one_run.engine import State
from jaxde.one_run.record import Record
from jaxde.user_problem.tracing.replay import plain_type

# Under this many coordinates in all, compiling takes far longer than running. A search with many stages has more code.
_SMALL_JOB, _SMALL_JOB_OF_MANY_STAGES = 10**6, 10**7
# XLA's older code generator takes half as long, for slightly slower code. Newer versions no longer have it.
# By default the code is cut into 32 parts, each of which has a fixed cost.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}
_NUMBER = jax.ShapeDtypeStruct((), np.int32)


@dataclasses.dataclass
class Programs:
    start: Compiled
    advance: Compiled
    shapes: State
    first_slice: int = 1
    """How many steps an earlier call found to be quick."""


def _start(cohort: Cohort, first_run: Array) -> State:
    return cohort.start(first_run)


def _advance(cohort: Cohort, states: State, steps: Array) -> tuple[State, Record]:
    states = cohort.advance(states, steps)
    return states, states.record


_numbers = itertools.count()


@jax.jit
def _settings_number() -> int:
    """A number that changes just when `jit` would trace again for a change in JAX's settings."""
    return next(_numbers)


def _signature(inputs: Any) -> tuple[Any, tuple[Any, ...], int]:
    leaves, tree = jax.tree.flatten(inputs)
    return tree, tuple(plain_type(jax.typeof(leaf)) for leaf in leaves), int(_settings_number())


def programs_for(cohort: Cohort) -> Programs:
    """Compiled ahead of time, as `jit` would look at the settings of whichever thread called it."""
    return _compile(*_signature(cohort))


def shapes_of(cohort: Cohort) -> State:
    """Of its runs' arrays, without waiting for the compiler."""
    return _lowered_start(*_signature(cohort)).out_info


@functools.lru_cache(maxsize=4)
def _lowered_start(tree: Any, types: tuple[Any, ...], settings: int) -> Lowered:
    cohort = tree.unflatten(types)
    placed: dict[str, Any] = {} if cohort.mesh is None else {"out_shardings": cohort.split}
    # Fresh partials, so that JAX's own caches let go of a program when these do.
    return jax.jit(functools.partial(_start), **placed).lower(cohort, _NUMBER)


# Each program takes hundreds of memory mappings, of the 65,530 that Linux allows by default.
@functools.lru_cache(maxsize=32)
def _compile(tree: Any, types: tuple[Any, ...], settings: int) -> Programs:
    cohort, start = tree.unflatten(types), _lowered_start(tree, types, settings)
    task, states = cohort.engine.task, start.out_info
    small_job = _SMALL_JOB if cohort.engine.stage.kinds <= 2 else _SMALL_JOB_OF_MANY_STAGES
    hurry = not task.lockstep and task.budget * task.dim < small_job
    placed: dict[str, Any] = {} if cohort.mesh is None else {"out_shardings": (cohort.split, cohort.whole)}
    with futures.ThreadPoolExecutor(1) as pool:
        starting = pool.submit(_build, start, hurry)
        advance = _build(
            jax.jit(functools.partial(_advance), donate_argnums=1, **placed).lower(cohort, states, _NUMBER), hurry
        )
    device = backend.default_device() if cohort.mesh is None else cohort.mesh.devices.flat[0]
    needed = getattr(advance.memory_analysis(), "temp_size_in_bytes", 0)
    memory.require(needed, "evaluating a batch", "pass chunk_size, to evaluate fewer points at once", device)
    return Programs(starting.result(), advance, states)


def quickly_compiled(work: Callable[..., Any], fixed: tuple[Hashable, ...], *inputs: Any) -> Callable[..., Any]:
    """`work(*fixed, *inputs)` for inputs of these types, where it is never the bulk of a search's time."""
    program = _compile_flat(work, fixed, *_signature(inputs))
    return lambda *inputs: program(jax.tree.leaves(inputs))


@functools.lru_cache(maxsize=48)
def _compile_flat(work: Any, fixed: Any, tree: Any, types: tuple[Any, ...], settings: int) -> Compiled:
    """It takes the leaves alone, as comparing the tree's static parts would take longer than running it."""
    return _build(jax.jit(lambda leaves: work(*fixed, *tree.unflatten(leaves))).lower(list(types)), hurry=True)


def _build(lowered: Lowered, hurry: bool) -> Compiled:
    if hurry:
        try:
            return lowered.compile(_QUICK_TO_COMPILE)
        except jax.errors.JaxRuntimeError as error:
            if "No such compile option" not in str(error):
                raise
    return lowered.compile()
