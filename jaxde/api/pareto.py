"""The one call for several objectives."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxde.api.front import Front
from jaxde.api.keywords import NOT_FOR_FRONTS, OTHER_LIBRARIES, explaining_keywords
from jaxde.api.search import Search
from jaxde.core.checks import whole_number
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree
from jaxde.engine.archive import ArchiveRecorder
from jaxde.engine.record import Record
from jaxde.inputs.bounds import MISSING
from jaxde.objective.objectives import ObjectivesReader
from jaxde.stages.pareto import Pareto

_LARGEST_FRONT = 2000


class FrontSearch(Search):
    """A search whose method and recorder are those for several objectives, and whose result is a `Front`."""

    def __init__(self, size: int, **keywords: Any) -> None:
        self._size, self._reader = whole_number("size", size, most=_LARGEST_FRONT), ObjectivesReader()
        recorder = functools.partial(ArchiveRecorder.of, self._size)
        super().__init__(algorithm=Pareto(), recorders=(recorder,), read=self._reader, **keywords)
        if self._call:
            self._call.keywords = self._call.keywords | {"size": self._size}

    def _progress_note(self) -> str:
        return f"{self._ledger.read().parts[ArchiveRecorder.name].is_filled.sum():,} points not dominated"

    def _answer(self, records: Record, has_aux: bool = True) -> Front:
        archives = self._function.handed_over(records.parts[ArchiveRecorder.name])
        objectives, count = self._reader.layout, archives.f.shape[-1]
        if objectives is None or objectives.dim != count:  # the search has not been told of any yet
            objectives = Layout(jax.tree.structure(0), ((count,),), ())
        objectives = dataclasses.replace(objectives, dtypes=(archives.f.dtype,) * len(objectives.shapes))
        layouts, has_runs = (self.settings.region.layout, objectives), self._function.runs is not None
        return Front.of(
            archives, records.x, records.nfev, records.status, size=self._size, layouts=layouts, has_runs=has_runs
        )


@explaining_keywords("pareto", OTHER_LIBRARIES | NOT_FOR_FRONTS)
def pareto(
    fun: Callable[..., Any],
    lower: PyTree,
    upper: PyTree = MISSING,
    *,
    size: int = 100,
    args: Sequence[Any] = (),
    key: Any = 0,
    runs: int | None = None,
    max_evals: float | None = None,
    x0: PyTree = None,
    integer: PyTree = None,
    categorical: PyTree = None,
    log: PyTree = None,
    batch_size: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    callback: Callable[[Front], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
) -> Front:
    """Find the best trade-offs among several objectives, each of which is to be small.

    It also works inside `jax.jit` and `jax.vmap`, as `minimize` does. A front has no derivatives.

    Args:
        fun: A JAX function of one point that returns 2 to 16 objectives in any units, as a vector or a pytree, or a
            `Constrained` of those. NaN or ±inf in any fails the point. Wrap any other function in `on_host`.
        lower: The lower bounds: an array, a list of numbers or a pytree. Points have its structure and float type.
        upper: The upper bounds, shaped like `lower`. Either may be a scalar.
        size: The most points to report, up to 2,000.
        args: Passed on to `fun`.
        key: An integer or a JAX key.
        runs: How many independent runs. Every field of the front then has a leading axis.
        max_evals: The budget of each run. By default 10,000 for each variable, or with `max_time` none.
        x0: A point, or several stacked or in a list, such as an earlier front's `x`. They are evaluated first.
        integer: Booleans shaped like `lower`, which mark the variables that are whole numbers.
        categorical: Marks variables whose whole numbers are labels with no order.
        log: Marks variables to be searched by their logarithms.
        batch_size: Each run evaluates this many points at a time.
        chunk_size: Evaluate at most this many points at once on a device, to cap memory.
        devices: The devices to spread the runs over.
        progress: Show a progress bar. Outside `jit` only, like the next three.
        callback: Sees the front so far about a hundred times, and returns True to stop.
        checkpoint: A file to save to as the runs go, and to resume from if it exists. The budget may grow.
        max_time: Plan to end after this many seconds, compiling aside, or at `max_evals` if given and sooner.

    Returns:
        A `Front`: the points `x`, and their objectives `fun`.

    Raises:
        Interrupted: On Ctrl-C, with the front so far as its `result`.

    Example:
        >>> def costs(x):
        ...     return {"left": jnp.sum((x + 1) ** 2), "right": jnp.sum((x - 1) ** 2)}
        >>> front = jaxde.pareto(costs, [-5, -5], 5, size=3)
        >>> print(np.round(front.fun["left"], 2)[0], front.x.shape)
        0.0 (3, 2)
    """
    return FrontSearch.carry_out(**locals())
