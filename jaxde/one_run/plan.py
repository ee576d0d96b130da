"""How a run is cut into batches. CPUs and accelerators want opposite things."""

import dataclasses
import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.checks import one_of
from jaxde.core.sizes import Sizes, generation_counts

_CPU_BATCHES = (64, 48, 32, 28, 24, 20, 16, 12, 8, 6, 5, 4, 3, 2, 1)
_MOST_PADDING = 1.15
# RDEx loses nothing measurable when this many trials are built at once, however few its members.
_HARMLESS_BATCH = 16


def default_device() -> Any:
    """Where JAX puts new arrays."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def wants_lockstep(platform: str) -> bool:
    """Whether all runs should advance together, in few wide kernels."""
    if chosen := os.environ.get("JAXDE_PLAN", "").strip().lower():
        return one_of("JAXDE_PLAN", chosen, ["cpu", "accelerator"]) == "accelerator"
    return platform != "cpu"


@dataclasses.dataclass(frozen=True)
class Plan:
    """The batches of a run."""

    sizes: Sizes
    lanes: int
    """The fixed number of points in a batch, live or idle."""
    least_batches: int
    lockstep: bool
    """Whether every generation takes `least_batches` batches, so that no loop waits to learn its length."""

    def live_lanes(self, size: Any, xp: Any = jnp) -> Any:
        """The most trials in one batch of a generation of `size`."""
        if not self.lockstep:
            return self.lanes
        return xp.minimum(xp.maximum(-(-size // self.least_batches), _HARMLESS_BATCH), self.lanes)

    @property
    def steps(self) -> int:
        """The batches in a run that spends its budget."""
        counts = generation_counts(self.sizes)
        return sum(repeats * -(-trials // int(self.live_lanes(trials, np))) for trials, repeats in counts)

    @property
    def generations_per_block(self) -> int:
        """How often lockstep runs look at whether they are done, which makes the device wait for the host."""
        generations = sum(repeats for _, repeats in generation_counts(self.sizes))
        return min(max(generations // 64, 1), 8)

    @property
    def padding(self) -> float:
        """Points evaluated for each one that counts."""
        return self.steps * self.lanes / self.sizes.budget


@functools.lru_cache(maxsize=256)
def make_plan(sizes: Sizes, least_batches: int, lockstep: bool) -> Plan:
    """An accelerator takes the widest batch that the method allows; a CPU, the widest that wastes little."""
    widest = -(-sizes.first * sizes.brood // least_batches)
    if lockstep:
        return Plan(sizes, widest, least_batches, lockstep)
    plans = (Plan(sizes, lanes, least_batches, lockstep) for lanes in _CPU_BATCHES if lanes <= widest)
    return next(plan for plan in plans if plan.padding <= _MOST_PADDING)
