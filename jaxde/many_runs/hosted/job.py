"""What a worker runs. It travels by value and imports nothing of ours, so that a worker need not load JAX."""

import math
import multiprocessing
import signal
from collections.abc import Callable
from typing import Any


def attempt(fun: Callable[..., Any], failures: tuple[type[Exception], ...], args: Any, inputs: tuple[Any, ...]) -> Any:
    try:
        return fun(*inputs, *args)
    except failures:
        return math.nan


def take_up(job: Callable[[Any], Any]) -> None:
    """Once in each worker, so that large `args` are sent once."""
    # The parent ends its workers. Unlike SIG_IGN, a handler is not passed on to the programs that `fun` starts.
    signal.signal(signal.SIGINT, lambda *_: None)
    multiprocessing.current_process().job = job  # type: ignore[attr-defined]
