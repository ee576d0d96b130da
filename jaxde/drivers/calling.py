"""Compiling and running some work that calls the objective."""

import functools
from collections.abc import Callable, Hashable

import jax

from jaxde.core.context import inside_transformation, off_mesh, with_auto_axes
from jaxde.core.pytree import PyTree
from jaxde.drivers.placement import default_device
from jaxde.drivers.programs import program_for
from jaxde.objective.traced import Objective


def run_with(objective: Objective, work: Callable[..., PyTree], *inputs: PyTree, **fixed: Hashable) -> PyTree:
    """`work(objective, *inputs, **fixed)`, compiled once for all objectives that compute the same."""
    if inside_transformation():
        return with_auto_axes(functools.partial(work, **fixed), objective, *inputs)
    if objective.uses_devices:
        return on_its_own_devices(functools.partial(work, **fixed), objective)(objective, *inputs)
    with off_mesh():
        inputs = jax.device_put((objective, *inputs), default_device())
        return program_for(work, inputs, evaluates=True, **fixed)(*inputs)  # type: ignore[arg-type]


def on_its_own_devices(work: Callable[..., PyTree], objective: Objective) -> Callable[..., PyTree]:
    """Compile `work`, whose first input holds an objective that shards its own work. Other arrays go by the host."""
    jitted = jax.jit(lambda *inputs: with_auto_axes(work, *inputs))

    def run(first: PyTree, *inputs: PyTree) -> PyTree:
        inputs = jax.device_get(inputs)
        with jax.set_mesh(objective.value.code.set_mesh):
            return jax.device_get(jitted(first, *inputs))

    return run
