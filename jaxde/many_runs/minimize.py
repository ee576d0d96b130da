"""The one call that most users need."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxde.core.algorithm import Method
from jaxde.core.checks import whole_number
from jaxde.core.context import inside_transformation, off_mesh, unguarded, with_these_settings
from jaxde.core.pytree import PyTree
from jaxde.core.result import Result, Status, carrying
from jaxde.many_runs import placement
from jaxde.many_runs.checkpoint import Checkpoint, read_path, settings_of
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.derivatives import optimum
from jaxde.many_runs.host import Ledger, Session, on_device
from jaxde.one_run.record import Record
from jaxde.one_run.settings import build_engine
from jaxde.user_problem.bounds import MISSING, read_region
from jaxde.user_problem.keys import key_words
from jaxde.user_problem.objective import Objective
from jaxde.user_problem.precision import warn_if_narrowed

AS_SAMPLED: Any = object()
"""For `stochastic`, in studies: `fun` gets its keys, but the least sample is the result, as the papers have it."""

# To the default device or the caller's mesh, committed to neither. Several times quicker than `device_put`.
_to_device = jax.jit(lambda tree: tree)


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
) -> Result:
    """Find the least value of `fun(x, *args)` between `lower` and `upper`.

    It also works inside `jax.jit` and `jax.vmap`, with `key`, `args`, `x0`, `target` and the bounds traced.
    The result's `fun` and `x` have derivatives with respect to `args`, closed-over values and the bounds.

    Args:
        fun: A JAX function of one point that returns a number, `Residuals` or a `Constrained`. NaN or ±inf fails.
        lower: An array, a list of numbers or a pytree of them. Points have its structure and float type.
        upper: Shaped like `lower`. Either may be a scalar.
        args: Passed on to `fun`. New arrays and floats compile nothing; other values are compiled in.
        key: An integer or a JAX key. Run i's random numbers depend on `key` and i alone.
        runs: How many independent runs. Every field of the result then has a leading axis.
        algorithm: "auto", a name in `ALGORITHMS`, or what one of its constructors returns.
        max_evals: The budget of each run. By default, 10,000 for each variable.
        x0: A point, or several, to join the first population. The result is never worse.
        target: A run stops once it has a feasible value at or under this.
        patience: A run stops after this many evaluations without improving.
        history: Record the best so far at this many evenly spaced evaluation counts.
        integer: Booleans shaped like `lower`. `fun` only ever sees whole numbers there.
        refine: Use the derivatives of `fun` too. A value with its gradient counts as three evaluations, or more.
        stochastic: Call `fun(x, key, *args)`, and return an unbiased `fun` with its `stderr`.
        chunk_size: Evaluate at most this many points at once on a device, to cap memory.
        devices: The devices to spread the runs over. By default the local ones, or none under `jit`.
        progress: Show a progress bar. Outside `jit` only, like the next two.
        callback: Sees the result so far about a hundred times, and returns True to stop.
        checkpoint: A file to save to as the runs go, and to resume from if it exists.

    Raises:
        Interrupted: On Ctrl-C, with the best points so far as its `result`. Any other error that ends a
            search outside `jit` has a `result` too.
    """
    traced = inside_transformation()
    _check_switches(traced, refine, stochastic, progress=progress, callback=callback, checkpoint=checkpoint)
    count = 1 if runs is None else whole_number("runs", runs)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    devices = placement.read_devices(devices, traced)
    with unguarded():
        region, words = read_region(lower, upper, integer), key_words(key)
    warn_if_narrowed(lower=lower, upper=upper, x0=x0, args=args)
    objective = Objective.of(fun, args, region, (words, x0, target), stochastic=bool(stochastic))
    stops = {"max_evals": max_evals, "target": target, "patience": patience}
    with unguarded():
        platform = placement.platform_of(devices)
        objective = objective.with_slopes(region.layout) if refine else objective
        engine = build_engine(
            region,
            objective.like,
            algorithm=algorithm,
            x0=x0,
            history=history,
            platform=platform,
            slopes_cost=objective.slopes_cost,
            is_noisy=bool(stochastic) and stochastic is not AS_SAMPLED,
            **stops,
        )
    where = placement.place(count, devices, engine.task.lockstep, traced, chunk_size)
    live = min(count, where.cohort_size)
    cohort = Cohort(engine, objective, words, live, where.cohort_size, where.chunk_size, where.mesh, bool(stochastic))

    @unguarded()
    def finish(records: Record) -> Result:
        if runs is None:
            records = jax.tree.map(lambda leaf: leaf[0, ...], records)
        result = engine.recorder.result(records, engine.layout, has_runs=runs is not None)
        return result if traced else _to_device(result)

    if traced:
        with unguarded():
            return finish(optimum(cohort))
    path = None if checkpoint is None else read_path(checkpoint, cohort)
    ledger = Ledger(engine, count)
    should_stop = None if callback is None else with_these_settings(lambda records: bool(callback(finish(records))))
    try:
        with unguarded(), off_mesh(), objective.running() as relayed:
            cohort = on_device(dataclasses.replace(cohort, objective=relayed))
            file = (
                None
                if path is None
                else Checkpoint(path, cohort, settings_of(cohort, count, region.nearest, algorithm, patience))
            )
            Session(cohort, ledger, where.workers, file).run(progress, should_stop)
        return finish(ledger.read(unfinished=Status.CALLBACK))
    except BaseException as error:
        carrier = carrying(error, finish(ledger.read(unfinished=Status.INTERRUPTED)))
        if carrier is error:
            raise
        raise carrier from (None if isinstance(error, KeyboardInterrupt) else error)


def _check_switches(traced: bool, refine: bool, stochastic: bool, **on_host: Any) -> None:
    for name, value in on_host.items():
        if traced and value not in (None, False):
            raise ValueError(f"{name} needs the host: call minimize outside jit, vmap and grad, or leave it out")
    if on_host["callback"] is not None and not callable(on_host["callback"]):
        raise TypeError(f"callback={on_host['callback']!r} is not callable: pass a function of the result so far")
    if refine and stochastic:
        raise ValueError("refine=True compares values exactly, which stochastic=True defeats: leave one out")
