"""What a caller asks for, before any of it is checked."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxde.core.algorithm import Method
from jaxde.core.pytree import PyTree

AS_SAMPLED: Any = object()
"""For `stochastic`, in studies: `fun` gets its keys, but the least sample is the result, as the papers have it."""


@dataclasses.dataclass(frozen=True)
class Request:
    """Those arguments of `minimize` that shape the search."""

    fun: Callable[..., Any]
    lower: PyTree
    upper: PyTree
    args: Sequence[Any] = ()
    key: Any = 0
    runs: int | None = None
    algorithm: str | Method = "auto"
    max_evals: float | None = None
    x0: PyTree = None
    target: Any = None
    patience: float | None = None
    history: int = 0
    integer: PyTree = None
    refine: bool = False
    stochastic: bool = False
    chunk_size: int | None = None
    devices: Sequence[Any] | None = None
    max_time: float | None = None
    batch_size: int | None = None
    log: PyTree = None
    spread: PyTree = None
    has_aux: bool = False
