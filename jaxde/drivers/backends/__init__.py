"""The two plans: CPUs and accelerators want opposite things. Each module has the same names for what it decides."""

import os
from types import ModuleType

from jaxde.core.checks import one_of
from jaxde.drivers.backends import accelerator, cpu


def backend_for(platform: str) -> ModuleType:
    chosen = os.environ.get("JAXDE_PLAN", "").strip().lower() or ("cpu" if platform == "cpu" else "accelerator")
    return cpu if one_of("JAXDE_PLAN", chosen, ["cpu", "accelerator"]) == "cpu" else accelerator
