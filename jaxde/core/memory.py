"""Refusing a job that cannot fit in memory, before any time goes to it."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxde.core.pytree import PyTree

ALWAYS_FITS = 2**27
"""Jobs of fewer bytes than this are not checked."""

_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def bytes_of(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _files_of_limits() -> Iterator[Path]:
    """Those of this process's control group and of all above it, in either version of cgroups."""
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
                own = Path(group.lstrip("/"))
                yield from (_ALL_GROUPS / root / folder / name for folder in (own, *own.parents))


def _host_limit() -> float:
    """The least of the machine's memory, its control groups', and what is left under `ulimit -v` or `-d`."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _files_of_limits():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        for kind, taken in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(cap - int(taken) * resource.getpagesize())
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
