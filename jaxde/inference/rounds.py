"""Taking the ends of intervals through their rounds of searches."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent import futures
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.context import with_these_settings
from jaxde.core.progress import Progress
from jaxde.inference.ends import GLOBAL, ROUNDS, Budgets, Ends, Found, Task
from jaxde_kernels.lanes import when

Search = Callable[[Task, Any], Found]
"""Makes some searches, given whether they are global."""

_tasks, _after = jax.jit(Ends.tasks, static_argnums=2), jax.jit(Ends.after)


def in_callers_program(search: Search, ends: Ends, budgets: Budgets) -> Ends:
    def one_round(number: Array, ends: Ends) -> Ends:
        tasks, is_global = ends.tasks(number, budgets), jnp.asarray(ROUNDS)[number] == GLOBAL
        return when(jnp.any(tasks.is_due), lambda: ends.after(number, tasks, search(tasks, is_global)), ends)

    return jax.lax.fori_loop(0, len(ROUNDS), one_round, ends)


def from_python(search: Search, ends: Ends, budgets: Budgets, threads: int, progress: bool) -> Ends:
    """Go through the rounds, with one search on each of the `threads`, or with 0 threads all in one batch."""
    with contextlib.ExitStack() as ending:
        bar = ending.enter_context(contextlib.closing(Progress(len(ROUNDS), "rounds", progress)))
        pool = futures.ThreadPoolExecutor(max(threads, 1))
        ending.callback(pool.shutdown, wait=False, cancel_futures=True)
        for number, kind in enumerate(ROUNDS):
            tasks, seen = jax.device_get((_tasks(ends, np.int32(number), budgets), ends.seen))
            found = jax.tree.map(np.array, Found(seen, tasks.is_due, ends.nfev))
            groups = list(_groups(tasks.is_due, threads))
            each = with_these_settings(partial(_search_some, search, tasks, kind == GLOBAL))
            for done, own in enumerate(pool.map(each, groups) if threads > 1 else map(each, groups)):
                for rows, new in zip(jax.tree.leaves(found), jax.tree.leaves(own), strict=True):
                    rows[groups[done]] = new
                bar.show(number + (done + 1) / len(groups), "")
            ends = _after(ends, np.int32(number), tasks, found)
        bar.show(len(ROUNDS), "")
    return ends


def _groups(is_due: np.ndarray, threads: int) -> Iterator[np.ndarray]:
    if threads:
        yield from np.flatnonzero(is_due)[:, None]
    elif is_due.any():
        yield np.arange(len(is_due))


def _search_some(search: Search, tasks: Task, is_global: Any, rows: np.ndarray) -> Found:
    return jax.device_get(search(jax.tree.map(lambda leaf: leaf[rows], tasks), is_global))
