"""Global minimisation in JAX, with the differential evolution methods that won the CEC competitions.

Start with `minimize`. `Solver` is the same search a batch at a time, and `uncertainty` and `intervals` say
how sure a fit is. `pareto` is for several objectives.
`ALGORITHMS` maps the name of each method to its constructor, which takes that method's settings as keywords.

Example:
    >>> method = jaxde.ALGORITHMS["de"](population=20, scale=0.7)
    >>> result = jaxde.minimize(lambda x: jnp.sum((x - 0.5) ** 2), [-1, -1], 1, algorithm=method, max_evals=1000)
    >>> print(np.round(result.x, 2))
    [0.5 0.5]
"""

import importlib
from typing import Any

from jaxde import parts, problems
from jaxde.algorithms import ALGORITHMS
from jaxde.api.front import Front
from jaxde.api.minimize import minimize
from jaxde.api.pareto import pareto
from jaxde.api.solver import Solver
from jaxde.core.constrained import Constrained
from jaxde.core.on_host import on_host
from jaxde.core.residuals import Residuals
from jaxde.core.result import History, Interrupted, Result, Status
from jaxde.inference.intervals import intervals
from jaxde.inference.uncertainty import uncertainty

__all__ = [
    "ALGORITHMS",
    "Constrained",
    "Front",
    "History",
    "Interrupted",
    "Residuals",
    "Result",
    "Solver",
    "Status",
    "intervals",
    "minimize",
    "on_host",
    "pareto",
    "parts",
    "problems",
    "uncertainty",
]


def __getattr__(name: str) -> Any:
    if name in ("scipy", "study"):  # SciPy is slow to import, and few callers need it
        return importlib.import_module(f"jaxde.{name}")
    raise AttributeError(f"module 'jaxde' has no attribute {name!r}")
