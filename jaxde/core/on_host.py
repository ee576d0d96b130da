"""The mark of a function that JAX cannot trace."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxde.core.checks import number_within, whole_number
from jaxde.core.value import Form


@dataclasses.dataclass(eq=False)
class OnHost:
    fun: Callable[..., Any]
    vectorized: bool
    workers: Any
    failures: tuple[type[Exception], ...]
    timeout: float | None = None
    form: Form = Form()
    """The form of the values, if it is known ahead. Otherwise it is learnt from the first success."""

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)

    def __getattr__(self, name: str) -> Any:
        """Such as its bounds, for a study or a command."""
        if name == "fun" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.fun, name)


def on_host(
    fun: Callable[..., Any],
    *,
    vectorized: bool = False,
    workers: Any = 1,
    failures: Any = (),
    timeout: float | None = None,
) -> OnHost:
    """Mark a function for `minimize` to call from Python, with NumPy arrays, and only on points that count.

    Args:
        fun: Returns what a JAX objective would.
        vectorized: It takes points stacked along a first axis, and returns their values stacked too.
        workers: A number of processes, or anything with a `map`, such as an `Executor`.
        failures: Exceptions that fail one evaluation, rather than end the search.
        timeout: A call that takes more seconds than this fails, and is ended with any program that it has started.
            The function then runs in a process of its own, even with one worker.

    Returns:
        The function with that mark, to pass to `minimize`, `uncertainty` or `intervals` outside `jit`.

    Example:
        >>> import math
        >>> fun = jaxde.on_host(lambda x: math.hypot(x[0] - 0.5, x[1] + 0.5))
        >>> print(np.round(jaxde.minimize(fun, [-1, -1], 1, algorithm="de", max_evals=1000).x, 2))
        [ 0.5 -0.5]
    """
    if not callable(fun):
        raise TypeError(f"fun={fun!r} is not callable: pass a function of one point")
    if not callable(getattr(workers, "map", None)):
        if callable(workers):
            raise TypeError(f"workers={workers!r} has no map: pass a number of processes, or a pool or Executor itself")
        workers = whole_number("workers", workers)
    kinds = tuple(failures) if isinstance(failures, tuple | list | set) else (failures,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"failures={failures!r}: pass classes of exceptions, such as (ArithmeticError, TimeoutError)")
    if timeout is not None:
        timeout = number_within("timeout", timeout, 1e-3, 1e9)
        if not isinstance(workers, int):
            raise ValueError("timeout must end a worker, which it cannot do in your pool: pass a number of workers")
    return OnHost(fun, bool(vectorized), workers, kinds, timeout)
