"""The one call that most users need."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxde.core.algorithm import Algorithm
from jaxde.core.checks import whole_number
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree
from jaxde.core.result import Interrupted, Result, Status
from jaxde.driver import placement
from jaxde.driver.bounds import warn_if_narrowed
from jaxde.driver.cohort import Cohort
from jaxde.driver.host import Session
from jaxde.driver.keys import key_words
from jaxde.driver.objective import Objective, evaluate
from jaxde.driver.record import Record
from jaxde.driver.settings import build_engine
from jaxde.driver.values import Value


def minimize(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    *,
    args: Sequence[Any] = (),
    key: Any = 0,
    runs: int | None = None,
    algorithm: str | Algorithm = "auto",
    max_evals: float | None = None,
    x0: PyTree = None,
    target: Any = None,
    patience: float | None = None,
    history: int = 0,
    integer: PyTree = None,
    stochastic: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Result:
    """Find the least value of `fun(x, *args)` between `lower` and `upper`.

    It also works inside `jax.jit` and `jax.vmap`, with `key`, `args`, `x0`, `target` and the bounds traced.

    Args:
        fun: A JAX function of one point that returns a number or a `Constrained`. NaN or ±inf is a failure.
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
        stochastic: Call `fun(x, key, *args)`, with a fresh key for each evaluation.
        chunk_size: Evaluate at most this many points at once on a device, to cap memory.
        devices: The devices to spread the runs over. By default the local ones, or none under `jit`.
        progress: Show a progress bar. Outside `jit` only.

    Raises:
        Interrupted: On Ctrl-C, with the best points so far as its `result`.
    """
    traced = placement.inside_transformation()
    if traced and progress:
        raise ValueError("progress=True needs the host: call minimize outside jit and vmap, or leave it out")
    count = 1 if runs is None else whole_number("runs", runs)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    devices = placement.read_devices(devices, traced)
    objective, words = Objective.of(fun, args), key_words(key)
    warn_if_narrowed(lower=lower, upper=upper, x0=x0, args=args)
    engine = build_engine(
        lower,
        upper,
        algorithm=algorithm,
        max_evals=max_evals,
        x0=x0,
        integer=integer,
        target=target,
        patience=patience,
        history=history,
        find_like=lambda layout: _example_value(objective, layout, stochastic),
        platform=placement.platform_of(devices),
    )
    where = placement.place(count, devices, engine.plan.lockstep, traced, chunk_size)
    cohort = Cohort(
        engine,
        objective,
        words,
        min(count, where.cohort_size),
        where.cohort_size,
        where.chunk_size,
        where.mesh,
        bool(stochastic),
    )

    def finish(records: Record) -> Result:
        if runs is None:
            records = jax.tree.map(lambda leaf: leaf[0, ...], records)
        result = engine.recorder.result(records, engine.layout, has_runs=runs is not None)
        return result if traced else jax.device_put(result, where.home)

    if traced:
        return finish(_run_to_end(cohort))
    session = Session(cohort, count, where.workers)
    try:
        session.run(progress)
    except KeyboardInterrupt:
        raise Interrupted(finish(session.records(unfinished=Status.INTERRUPTED))) from None
    return finish(session.records())


@jax.jit
def _run_to_end(cohort: Cohort) -> Record:
    records = cohort.advance(cohort.start(0), None).record
    if cohort.mesh is not None:
        records = jax.lax.with_sharding_constraint(records, cohort.whole)
    return jax.tree.map(lambda leaf: leaf[: cohort.live], records)


def _example_value(objective: Objective, layout: Layout, stochastic: bool) -> Value:
    leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in zip(layout.shapes, layout.dtypes, strict=True)]
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")) if stochastic else None
    return evaluate.eval_shape(objective, layout.tree.unflatten(leaves), key)
