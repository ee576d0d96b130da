"""The one call that most users need."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from jaxde.api.keywords import OTHER_LIBRARIES, explaining_keywords
from jaxde.api.search import Search
from jaxde.core.method import Method
from jaxde.core.pytree import PyTree
from jaxde.core.result import Result
from jaxde.inputs.bounds import MISSING


@explaining_keywords("minimize", OTHER_LIBRARIES)
def minimize(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree = MISSING,
    *,
    args: Sequence[Any] = (),
    key: Any = 0,
    runs: int | None = None,
    algorithm: str | Method = "auto",
    max_evals: float | None = None,
    x0: PyTree = None,
    target: Any = None,
    patience: float | None = None,
    history: int = 0,
    integer: PyTree = None,
    refine: bool = False,
    stochastic: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
    batch_size: int | None = None,
    log: PyTree = None,
    spread: PyTree = None,
    has_aux: bool = False,
    categorical: PyTree = None,
    atol: float | None = None,
    rtol: float | None = None,
    minima: int | None = None,
    keep_points: bool = False,
    known: Any = None,
) -> Result:
    """Find the least value of `fun(x, *args)` between `lower` and `upper`.

    It also works inside `jax.jit` and `jax.vmap`, with `key`, `args`, `x0`, `target` and the bounds traced.
    The result's `fun` and `x` have derivatives with respect to `args`, closed-over values and the bounds.

    Args:
        fun: A JAX function of one point that returns a number, `Residuals` or a `Constrained`. NaN or ±inf fails.
            Wrap any other function in `on_host`.
        lower: The lower bounds: an array, a list of numbers or a pytree. Points have its structure and float type.
        upper: The upper bounds, shaped like `lower`. Either may be a scalar. Two scalars take the shape of `x0`.
        args: Passed on to `fun`. New arrays and floats compile nothing; other values are compiled in.
        key: An integer or a JAX key, typed or raw. Run i's random numbers depend on `key` and i alone.
        runs: How many independent runs. Every field of the result then has a leading axis.
        algorithm: "auto", a name in `ALGORITHMS`, or what one of its constructors returns.
        max_evals: The budget of each run, under 2³¹. By default 10,000 for each variable, or with `max_time` none.
        x0: A point, or several stacked or in a list, to join the first population. The result is never worse.
        target: A run stops once it has a feasible value at or under this.
        patience: A run stops after this many evaluations without improving.
        history: Record the best so far at this many evenly spaced evaluation counts.
        integer: Booleans shaped like `lower`. `fun` only ever sees whole numbers there. One boolean may stand for a
            whole array or subtree, and a dict need only name what it marks.
        refine: Use the derivatives of `fun` too. A value with its gradient counts as three evaluations, or more.
        stochastic: Call `fun(x, key, *args)`, and report an unbiased `fun` with its `stderr`.
        chunk_size: Evaluate at most this many points at once on a device, to cap memory.
        devices: The devices to spread the runs over. By default the local ones, or none under `jit`.
        progress: Show a progress bar. Outside `jit` only, like the next three.
        callback: Sees the result so far about a hundred times, and returns True to stop.
        checkpoint: A file to save to as the runs go, and to resume from if it exists. The budget may grow.
        max_time: Plan to end after this many seconds, compiling aside, or at `max_evals` if given and sooner.
        batch_size: Each run evaluates this many points at a time.
        log: Marks variables, as `integer` does, to be searched by their logarithms.
        spread: How far from `x0` to look first. With it, bounds may be infinite.
        has_aux: `fun` returns `(value, aux)`, and the result has the best point's `aux`.
        categorical: Marks variables, as `integer` does, whose whole numbers are labels with no order.
        atol: A gain under `atol + rtol * abs(fun)` does not count. A run stops, as `CONVERGED`, once it has settled
            and looking elsewhere has found nothing better.
        rtol: The relative part of that tolerance.
        minima: Look for distinct local minima too, and list up to this many, best first, in the result's `minima`.
        keep_points: List every evaluation in the result's `points`.
        known: An earlier result's `points`, or a pair of stacked points and their values. The search learns from
            them, and neither evaluates nor counts them.

    Returns:
        A `Result`: the best point `x`, its value `fun`, and why the run stopped.

    Raises:
        Interrupted: On Ctrl-C, with the best points so far as its `result`. Any other error that ends a
            search outside `jit` has a `result` too.

    Example:
        >>> def misfit(p, times, heights):
        ...     return jnp.sum((p["size"] * jnp.exp(-p["rate"] * times) - heights) ** 2)
        >>> times = jnp.linspace(0, 1, 20)
        >>> data = times, 3 * jnp.exp(-2 * times)
        >>> result = jaxde.minimize(misfit, 0, {"size": 10, "rate": 5}, args=data, max_evals=1000)
        >>> print(f"{result.x['size']:.2f} {result.x['rate']:.2f}")
        3.00 2.00
    """
    return Search.carry_out(**locals())
