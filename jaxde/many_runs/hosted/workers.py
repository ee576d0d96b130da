"""Who calls a host function: this process, processes of our own, or the user's pool."""

import contextlib
import functools
import multiprocessing
import os
import pickle
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxde.core.context import with_these_settings
from jaxde.core.on_host import OnHost
from jaxde.many_runs.hosted import job
from jaxde.many_runs.placement import core_count

_TASKS_PER_WORKER = 4


class Workers(NamedTuple):
    map: Callable[[list[tuple[Any, ...]]], list[Any]]
    """From the first arguments of some calls to what they return."""
    await_ready: Callable[[], None] = lambda: None


class _CalledInWorker:
    """It unpickles as `function(*args)`."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


# What `job.take_up` left there. A function of ours would be sent whole with each task.
_WORKERS_JOB = _CalledInWorker(getattr, _CalledInWorker(multiprocessing.current_process), "job")


def count_of(workers: Any) -> int:
    """A pool has no public word for its size, so one of an unknown kind is taken to have a worker for each core."""
    sizes = (workers, getattr(workers, "_max_workers", None), getattr(workers, "_processes", None))
    return next((size for size in sizes if isinstance(size, int)), core_count())


@contextlib.contextmanager
def hired(fun: OnHost, args: Any) -> Iterator[Workers]:
    attempt = functools.partial(job.attempt, fun.fun, fun.failures, tuple(args))
    if isinstance(fun.workers, int) and fun.workers > 1:
        with _processes(fun.workers, attempt) as workers:
            yield workers
    else:
        each = map if isinstance(fun.workers, int) else fun.workers.map
        yield Workers(with_these_settings(lambda calls: list(each(attempt, calls))))


@contextlib.contextmanager
def _processes(count: int, attempt: Callable[[Any], Any]) -> Iterator[Workers]:
    import cloudpickle
    import loky

    def each(calls: list[tuple[Any, ...]]) -> list[Any]:
        return list(pool.map(_WORKERS_JOB, calls, chunksize=max(len(calls) // (_TASKS_PER_WORKER * count), 1)))

    def await_ready() -> None:
        while len(started) < count:
            started.update(task.result() for task in [pool.submit(os.getpid) for _ in range(count)])
            time.sleep(0.01)

    cloudpickle.register_pickle_by_value(job)
    pool, started = loky.ProcessPoolExecutor(count, initializer=job.take_up, initargs=(attempt,)), set[int]()
    try:
        try:
            pool.submit(os.getpid)  # they start while the search compiles
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"workers={count} must send fun and args to other processes, and cannot: {error}"
            ) from error
        yield Workers(each, await_ready)
    finally:
        pool.shutdown(kill_workers=True)
