"""Refusing a job that cannot fit in memory, before any time goes to it."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxde.core.pytree import PyTree

ALWAYS_FITS = 2**27
"""Jobs of fewer bytes than this are not checked."""

_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def bytes_of(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _files_of_limits() -> Iterator[Path]:
    """The files with the memory limits of this process's control group and its parents, in cgroups 1 or 2."""
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
                own = Path(group.lstrip("/"))
                yield from (_ALL_GROUPS / root / folder / name for folder in (own, *own.parents))


def _host_limit() -> float:
    """The least of the machine's memory, its control groups', and what is left under `ulimit -v` or `-d`."""
    limits = [psutil.virtual_memory().total]
    for file in _files_of_limits():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    if psutil.LINUX:
        process, taken = psutil.Process(), psutil.Process().memory_info()
        caps = (process.rlimit(psutil.RLIMIT_AS)[0], taken.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], taken.data)
        limits += [cap - used for cap, used in caps if cap != psutil.RLIM_INFINITY]
    return min(limits)


def limit_of(device: Any = None) -> float:
    """The bytes that a job can have on a device, or on the host."""
    if device is None or device.platform == "cpu":
        return _host_limit()
    try:
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    except jax.errors.JaxRuntimeError:  # a device that is only compiled for
        return math.inf


def require(size: float, purpose: str, remedy: str, device: Any = None) -> None:
    """Raise `MemoryError` if `size` bytes cannot be had."""
    if size > ALWAYS_FITS and size > (limit := limit_of(device)):
        raise MemoryError(
            f"this job needs about {size / 1e9:,.1f} GB for {purpose}, and can have {limit / 1e9:,.1f} GB: {remedy}"
        )
