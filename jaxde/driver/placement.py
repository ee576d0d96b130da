"""Which devices and cores a call uses."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde.core.result import Result
from jaxde.driver import plan
from jaxde.driver.cohort import RUNS_AXIS
from jaxde.driver.host import core_count


class Placement(NamedTuple):
    cohort_size: int
    workers: int
    """The threads that each take one cohort at a time."""
    chunk_size: int | None
    """For each worker."""
    mesh: Mesh | None

    def deliver(self, result: Result) -> Result:
        """From the host to the default device, or to each of this host's devices in the mesh."""
        if self.mesh is None:
            return _to_device(result)
        return jax.device_put(result, NamedSharding(self.mesh.local_mesh, PartitionSpec()))


# Several times quicker than `device_put` for a handful of small arrays.
_to_device = jax.jit(lambda tree: tree)


def inside_transformation() -> bool:
    """Whether the caller is under `jit`, `vmap`, `grad` or the like, even if no argument shows it."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here != get_opaque_trace_state())


def read_devices(devices: Any, traced: bool) -> Sequence[Any]:
    """The devices to shard over. None of them means wherever JAX would compute anyway."""
    if devices is None:
        chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
        return [] if traced or chosen or jax.local_device_count() == 1 else jax.local_devices()
    listed = list(devices) if isinstance(devices, list | tuple | np.ndarray) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices={devices!r} is not a list of devices: pass some of jax.devices()")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices={devices!r}: pass devices of one kind, each once")
    return listed


def platform_of(devices: Sequence[Any]) -> str:
    return str((devices[0] if devices else plan.default_device()).platform)


def place(runs: int, devices: Sequence[Any], lockstep: bool, traced: bool, chunk_size: int | None) -> Placement:
    """Shard the runs over `devices`; or, on a lone CPU, hand them to its cores one at a time."""
    if not traced and list(devices) == [plan.default_device()]:
        devices = []
    if devices:
        size = math.ceil(runs / len(devices)) * len(devices)
        return Placement(size, 1, chunk_size, Mesh(np.array(devices), (RUNS_AXIS,)))
    if traced or lockstep:
        return Placement(runs, 1, chunk_size, None)
    workers = min(core_count(), runs, chunk_size or runs)
    return Placement(1, workers, chunk_size and chunk_size // workers, None)
