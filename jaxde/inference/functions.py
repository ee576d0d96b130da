"""Readying the user's `fun` and `of` for the searches of `intervals`."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.context import on_cpu, unguarded
from jaxde.core.cores import core_count
from jaxde.core.layout import Layout
from jaxde.core.on_host import OnHost, on_host
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.residuals import Residuals
from jaxde.core.value import Value
from jaxde.drivers.backends import backend_for
from jaxde.drivers.placement import default_device
from jaxde.inference.fit import FAILS, check_kind
from jaxde.inference.searches import HostSearches, JaxSearches
from jaxde.inputs.region import Region
from jaxde.objective import differentiation
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.host.workers import Workers, count_of, started_workers
from jaxde.objective.traced import Objective
from jaxde.objective.values import describe, is_real, read_value

_MOST_QUANTITIES = 2000


class Prepared(NamedTuple):
    searches: JaxSearches | HostSearches
    threads: int
    """How many may make one search each. With none, all go in one batch."""
    quantities: Layout | None
    """The layout of what `of` returns."""


def _layout_of(returned: PyTree, dtype: np.dtype) -> Layout:
    leaves, tree = jax.tree.flatten(returned)
    if not all(map(is_real, leaves)) or not 1 <= sum(map(np.size, leaves)) <= _MOST_QUANTITIES:
        raise ValueError(f"of returned {describe(returned)}: it must return 1 to {_MOST_QUANTITIES:,} real numbers")
    return Layout(tree, tuple(map(np.shape, leaves)), (dtype,) * len(leaves))


@jax.custom_jvp
def constant(tree: PyTree) -> PyTree:
    return tree


@constant.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise TypeError("intervals have no derivatives: pass what they depend on through jax.lax.stop_gradient")


@contextlib.contextmanager
def in_jax(fun: Any, args: Any, of: Any, region: Region, likelihood: bool) -> Iterator[Prepared]:
    def read(returned: PyTree) -> Value:
        layouts.append(_layout_of(returned, region.layout.dtype))
        return read_value(Residuals(returned))

    layouts: list[Layout | None] = [None]
    objective = Objective.of(fun, args, region, ())
    check_kind(form := objective.like.form, likelihood)
    quantities = None if of is None else Objective.of(of, (), region, (), read=read)
    with unguarded():
        try:
            objective = objective.with_jacobian(differentiation.modes(form, region.layout.dim))
            both_ways = [differentiation.Mode(0, is_forward, has_residuals=True) for is_forward in (True, False)]
            searches = JaxSearches(objective, quantities and quantities.with_jacobian(both_ways))
        except TypeError as error:
            raise TypeError("JAX cannot differentiate fun or of: pass jaxde.on_host(fun) to use differences") from error
    is_at_once = backend_for(default_device().platform).RUNS_TOGETHER or objective.uses_devices
    yield Prepared(
        constant(searches) if is_traced(searches) else searches, 0 if is_at_once else core_count(), layouts[-1]
    )


@contextlib.contextmanager
def on_the_host(fun: Any, args: Any, of: Any, region: Region, likelihood: bool) -> Iterator[Prepared]:
    """Start the workers of a host function. `of` is called in this process, unless it has its own."""
    layout, (x,), lock = region.layout, np.asarray(region.x0), threading.Lock()
    with contextlib.ExitStack() as ending:
        simulator, threads = ending.enter_context(_shared(fun, args, layout, lock)), count_of(fun.workers)
        simulator.evaluate(x[None], None)
        if simulator.form is None:
            raise ValueError(FAILS)
        check_kind(simulator.form, likelihood)
        quantities = shapes = None
        if of is not None:
            of = of if isinstance(of, OnHost) else on_host(of)
            if of.vectorized:
                raise ValueError("of takes one point at a time: leave out its vectorized=True")
            shapes = _layout_of(of(layout.unflatten(x.copy())), layout.dtype)
            threads = max(threads, count_of(of.workers))
            quantities = ending.enter_context(
                _shared(dataclasses.replace(of, fun=partial(_as_residuals, of.fun)), (), layout, lock)
            )
        with on_cpu(), jax.enable_x64(True):
            yield Prepared(HostSearches(simulator, quantities), threads, shapes)


def _as_residuals(of: Callable[[PyTree], PyTree], x: PyTree) -> Residuals:
    return Residuals(of(x))


@contextlib.contextmanager
def _shared(fun: OnHost, args: Any, layout: Layout, lock: Any) -> Iterator[Simulator]:
    """A simulator that threads can share. They take turns if it has no workers, and are refused after the end."""

    def each(calls: list[Any]) -> list[Any]:
        with lock if fun.workers == 1 else contextlib.nullcontext():
            if has_ended.is_set():
                raise InterruptedError
            return workers.map(calls)

    simulator, has_ended = Simulator(fun, layout, None, has_aux=False), threading.Event()
    with started_workers(fun, args) as workers:
        simulator.workers = Workers(each)
        try:
            yield simulator
        finally:
            has_ended.set()
