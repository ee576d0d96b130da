"""Who calls a host function: this process, processes of our own, or the user's pool."""

import contextlib
import functools
import math
import multiprocessing
import os
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import jax

from jaxde.core.context import numerical_settings, under, with_these_settings
from jaxde.core.cores import core_count
from jaxde.core.on_host import OnHost
from jaxde.objective.host import job, watchdog

_TASKS_PER_WORKER = 4
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


class Workers(NamedTuple):
    map: Callable[[list[tuple[Any, ...]]], list[Any]]
    """Makes some calls of the function, given their first arguments, and lists what they return."""
    await_ready: Callable[[], None] = lambda: None


class _CalledInWorker:
    """An object that unpickles as `function(*args)`."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


# What `job.take_up` left there. A function of ours would be sent whole with each task.
_WORKERS_JOB = _CalledInWorker(getattr, _CalledInWorker(multiprocessing.current_process), "job")


def count_of(workers: Any) -> int:
    """Count the workers. A pool of an unknown kind is taken to have one for each core."""
    sizes = (workers, getattr(workers, "_max_workers", None), getattr(workers, "_processes", None))
    return next((size for size in sizes if isinstance(size, int)), core_count())


@contextlib.contextmanager
def started_workers(fun: OnHost, args: Any) -> Iterator[Workers]:
    attempt = functools.partial(job.attempt, fun.fun, fun.failures, tuple(args))
    new_pool = functools.partial(_pool, attempt, _environment())
    if fun.timeout is not None:
        with _processes_with_timeout(fun.workers, new_pool, fun.timeout) as workers:
            yield workers
    elif isinstance(fun.workers, int) and fun.workers > 1:
        with _processes(fun.workers, new_pool) as workers:
            yield workers
    else:
        each = map if isinstance(fun.workers, int) else fun.workers.map
        attempt = attempt if each is map else functools.partial(under, numerical_settings(), attempt)
        yield Workers(with_these_settings(lambda calls: _gathered(each, attempt, calls)))


def _gathered(each: Callable[..., Any], attempt: Any, calls: list[tuple[Any, ...]], **options: Any) -> list[Any]:
    """What the calls return. A `StopIteration`, which `job.attempt` has wrapped to pass `each`, is raised as itself."""
    try:
        return list(each(attempt, calls, **options))
    except RuntimeError as wrapper:
        if not (len(wrapper.args) == 2 and isinstance(wrapper.args[0], str) and wrapper.args[0] == job.STOPPED):
            raise
        error = wrapper.args[1]
        if error is not wrapper.__cause__:  # which is then the traceback from another process
            error.__cause__ = wrapper.__cause__
    raise error


@contextlib.contextmanager
def _processes(count: int, new_pool: Callable[[int], Any]) -> Iterator[Workers]:
    def each(calls: list[tuple[Any, ...]]) -> list[Any]:
        return _gathered(pool.map, _WORKERS_JOB, calls, chunksize=max(len(calls) // (_TASKS_PER_WORKER * count), 1))

    def await_ready() -> None:
        while len(started) < count:
            started.update(task.result() for task in [pool.submit(os.getpid) for _ in range(count)])
            time.sleep(0.01)

    started = set[int]()
    with new_pool(count) as pool:
        yield Workers(each, await_ready)


class _Replaceable:
    """One worker in a process group of its own, so that it can be ended while the others go on."""

    def __init__(self, new_pool: Callable[[int], Any]) -> None:
        self._new_pool, self._ending = new_pool, contextlib.ExitStack()
        self._lock, self._is_closed = threading.Lock(), False
        self._replace()

    def _replace(self) -> None:
        with self._lock:
            self._ending.close()
            if not self._is_closed:
                self._pool = self._ending.enter_context(self._new_pool(1))
                self.started = self._pool.submit(os.getpid)

    def call(self, inputs: tuple[Any, ...], timeout: float) -> Any:
        """What the function returns, or NaN if it takes too long. The worker's start is not on the clock."""
        self.started.result()
        task = self._pool.submit(_WORKERS_JOB, inputs)
        if futures.wait([task], timeout).done:
            return task.result()
        self._replace()
        return math.nan

    def close(self) -> None:
        self._is_closed = True
        self._replace()


@contextlib.contextmanager
def _processes_with_timeout(count: int, new_pool: Callable[[int], Any], timeout: float) -> Iterator[Workers]:
    def call(inputs: tuple[Any, ...]) -> Any:
        worker = free.get()
        try:
            return worker.call(inputs, timeout)
        finally:
            free.put(worker)

    def await_ready() -> None:
        futures.wait([worker.started for worker in workers])

    free: queue.SimpleQueue[_Replaceable] = queue.SimpleQueue()
    with futures.ThreadPoolExecutor(count) as threads, contextlib.ExitStack() as ending:
        workers = [ending.enter_context(contextlib.closing(_Replaceable(new_pool))) for _ in range(count)]
        for worker in workers:
            free.put(worker)
        yield Workers(functools.partial(_gathered, threads.map, call), await_ready)


def _environment() -> dict[str, str]:
    """The variables that give a worker the caller's settings, if it loads JAX."""
    settings = numerical_settings() | {"platforms": jax.config.jax_platforms}  # type: ignore[attr-defined]
    given = {f"JAX_{name.upper()}": str(getattr(it, "value", it)) for name, it in settings.items() if it is not None}
    # By default, each process that loads JAX reserves three quarters of a GPU's memory.
    return given | {_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")}


@contextlib.contextmanager
def _pool(attempt: Callable[[Any], Any], environment: dict[str, str], count: int) -> Iterator[Any]:
    """Processes that hold `attempt`. They end with the context, as do the programs that they start."""
    import cloudpickle
    import loky

    cloudpickle.register_pickle_by_value(job)
    with contextlib.ExitStack() as ending:
        joining = None
        if sys.platform != "win32":
            group = ending.enter_context(watchdog.start()).pid
            ending.callback(watchdog.kill_group, group)
            joining = _CalledInWorker(job.join_group, group, os.getpid())
            environment = environment | {watchdog.MARK: str(group)}
        # A worker joins the group while it unpickles these, and so before it imports the function's module.
        initargs = joining, attempt
        pool = loky.ProcessPoolExecutor(count, initializer=job.take_up, initargs=initargs, env=environment)
        ending.callback(pool.shutdown, kill_workers=True)
        try:
            pool.submit(os.getpid)  # they start while the search compiles
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"workers and timeout must send fun and args to other processes, and cannot: {error}"
            ) from error
        yield pool
