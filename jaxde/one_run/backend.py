"""Which of the two plans a search follows. CPUs and accelerators want opposite things."""

import os
from typing import Any

import jax

from jaxde.core.checks import one_of


def default_device() -> Any:
    """Where JAX puts new arrays."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def wants_lockstep(platform: str) -> bool:
    """Whether all runs should advance together, in few wide kernels."""
    if chosen := os.environ.get("JAXDE_PLAN", "").strip().lower():
        return one_of("JAXDE_PLAN", chosen, ["cpu", "accelerator"]) == "accelerator"
    return platform != "cpu"
