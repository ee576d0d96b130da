"""Compiling and running some work that calls the objective."""

import functools
import threading
from collections.abc import Callable, Hashable

import jax

from jaxde.core.context import inside_transformation, off_mesh, with_auto_axes
from jaxde.core.pytree import PyTree
from jaxde.drivers.placement import default_device
from jaxde.drivers.programs import program_for
from jaxde.objective.traced import Objective


def run_with(objective: Objective, work: Callable[..., PyTree], *inputs: PyTree, **fixed: Hashable) -> PyTree:
    """`work(objective, *inputs, **fixed)`, compiled once for all objectives that compute the same."""
    return runner(objective, work, **fixed)(*inputs)


def runner(objective: Objective, work: Callable[..., PyTree], **fixed: Hashable) -> Callable[..., PyTree]:
    """`run_with` for many inputs of one type. It keeps its program, as one with a callback is in no cache."""
    if inside_transformation():
        return functools.partial(with_auto_axes, functools.partial(work, **fixed), objective)
    if objective.uses_devices:
        return functools.partial(on_its_own_devices(functools.partial(work, **fixed), objective), objective)
    program, lock = None, threading.Lock()

    def run(*inputs: PyTree) -> PyTree:
        nonlocal program
        with off_mesh():
            inputs = jax.device_put((objective, *inputs), default_device())
            with lock:
                program = program or program_for(work, inputs, evaluates=True, **fixed)  # type: ignore[arg-type]
            return program(*inputs)

    return run


def on_its_own_devices(work: Callable[..., PyTree], objective: Objective) -> Callable[..., PyTree]:
    """Compile `work`, whose first input holds an objective that shards its own work. Other arrays go by the host."""
    jitted = jax.jit(lambda *inputs: with_auto_axes(work, *inputs))

    def run(first: PyTree, *inputs: PyTree) -> PyTree:
        inputs = jax.device_get(inputs)
        with jax.set_mesh(objective.value.code.set_mesh):
            return jax.device_get(jitted(first, *inputs))

    return run
