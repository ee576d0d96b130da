"""The differential evolution methods that won the CEC competitions, in JAX."""

import importlib
from typing import Any

from jaxde import parts, problems
from jaxde.algorithms import ALGORITHMS
from jaxde.api.minimize import minimize
from jaxde.api.solver import Solver
from jaxde.api.uncertainty import uncertainty
from jaxde.core.constrained import Constrained
from jaxde.core.on_host import on_host
from jaxde.core.residuals import Residuals
from jaxde.core.result import History, Interrupted, Result, Status

__all__ = [
    "ALGORITHMS",
    "Constrained",
    "History",
    "Interrupted",
    "Residuals",
    "Result",
    "Solver",
    "Status",
    "minimize",
    "on_host",
    "parts",
    "problems",
    "uncertainty",
]


def __getattr__(name: str) -> Any:
    if name in ("scipy", "study"):  # SciPy is slow to import, and few callers need it
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")
