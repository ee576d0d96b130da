"""Which devices and cores a call uses."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from jaxde.core.cores import core_count

_RUNS_AXIS = "jaxde_runs"


class Placement(NamedTuple):
    cohort_size: int
    threads: int
    """How many may each take one cohort at a time. With 0, only the caller's own may."""
    chunk_size: int | None
    """The most points that each thread evaluates at once."""
    mesh: Mesh | AbstractMesh | None
    backend: ModuleType

    @property
    def runs_per_device(self) -> int:
        return self.cohort_size // (self.mesh.size if self.mesh else 1)


def default_device() -> Any:
    """Where JAX puts new arrays."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def read_devices(devices: Any, traced: bool) -> Sequence[Any]:
    """The devices to shard over. None of them means wherever JAX would compute anyway."""
    if devices is None and not traced and not jax.sharding.get_abstract_mesh().empty:
        return list(jax.sharding.get_mesh().devices.flat)
    if devices is None:
        chosen = jax.config.jax_default_device is not None  # type: ignore[attr-defined]
        return [] if traced or chosen or jax.local_device_count() == 1 else jax.local_devices()
    listed = list(devices) if isinstance(devices, list | tuple | np.ndarray) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices={devices!r} is not a list of devices: pass some of jax.devices()")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices={devices!r}: pass devices of one kind, each once")
    return listed


def place(runs: int, devices: Sequence[Any], backend: ModuleType, traced: bool, chunk_size: int | None) -> Placement:
    """Shard the runs over `devices`; or, on a lone CPU, hand them to its cores one at a time."""
    if not traced and all(device.process_index == jax.process_index() for device in devices):
        runs_each = math.ceil(runs / max(len(devices), 1))
        devices = devices[: math.ceil(runs / runs_each)]  # no device that would have nothing to do
    if not traced and list(devices) == [default_device()]:
        devices = []
    if devices:
        size = math.ceil(runs / len(devices)) * len(devices)
        return Placement(size, 1, chunk_size, _mesh_of(devices, traced), backend)
    if traced or backend.RUNS_TOGETHER:
        return Placement(runs, 1, chunk_size, None, backend)
    threads = min(core_count(), runs, chunk_size or runs)
    return Placement(1, threads, chunk_size and chunk_size // threads, None, backend)


def _mesh_of(devices: Sequence[Any], traced: bool) -> Mesh | AbstractMesh:
    """Make a mesh of the devices. A program can have only one, so inside `jit` any that is set is used."""
    callers = jax.sharding.get_abstract_mesh()
    if not traced or callers.empty:
        return Mesh(np.array(devices), (_RUNS_AXIS,))
    if callers.size != len(devices) or callers.manual_axes:
        raise ValueError(f"devices names {len(devices)}, inside a program on {callers}: leave it out, or name them all")
    return AbstractMesh(callers.axis_sizes, callers.axis_names)
