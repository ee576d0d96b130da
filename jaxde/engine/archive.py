"""The points of a run that no other dominates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.engine.record import Extent, Recorder, Step
from jaxde.operators.dominance import Solutions, in_pieces, scaled, thinned
from jaxde.operators.hypervolume import greedy_subset
from jaxde_kernels.lanes import when
from jaxde_kernels.masked import compact, put

_LEAST_KEPT, _ROOM, _ROUNDS = 320, 192, 3  # thinning makes room for more than a piece of a batch


def _rows_for(size: int) -> int:
    """Several times as many as are usually reported, so that there is a choice."""
    return max(size, _LEAST_KEPT) + _ROOM


def _added(archive: Solutions, new: Solutions) -> Solutions:
    """Put new points in the vacant rows, and vacate those that they dominate. If few are vacant, thin it out first."""
    rows, is_filled = len(archive.x), archive.is_filled
    is_crowded = jnp.sum(is_filled, dtype=jnp.int32) > rows - len(new.x)
    is_kept = when(
        is_crowded, lambda: thinned(scaled(archive.f, is_filled), is_filled, rows - _ROOM, _ROUNDS)[0], is_filled
    )
    enters = (new.times_beaten() == 0) & ~jnp.any(archive.covers(new), axis=0) & new.is_filled
    places = compact(jnp.arange(rows, dtype=jnp.int32), ~is_kept, len(new.x))
    is_kept &= ~jnp.any(new.covers(archive) & enters[:, None], axis=0)
    return jax.tree.map(lambda old, rows: put(old, places, rows, enters), archive.only(is_kept), new)


@pytree
class ArchiveRecorder(Recorder):
    """Keeps the points that no other dominates, or the least violating if none is feasible."""

    name = "archive"

    rows: int = static()
    objectives: int = static()

    @classmethod
    def of(cls, size: int, extent: Extent) -> Recorder:
        rows, objectives = _rows_for(size), max(extent.job.form.objectives, 1)
        extent.require(rows * (extent.job.dim + objectives + 1), "fronts", "lower size")
        return cls(rows, objectives)

    def start(self, x: Array, worst: Fitness, xp: Any) -> Solutions:
        return Solutions.vacant(self.rows, x, self.objectives, worst.f, xp)

    def tell(self, own: Solutions, step: Step) -> Solutions:
        return in_pieces(_added, own, Solutions.of(step.x, step.values.objectives, step.fitness, step.live))


def chosen(archive: Solutions, size: int) -> Solutions:
    """Choose the points to report, in the order of the first objective. Vacant rows come last."""
    is_chosen = archive.is_filled
    if size < _LEAST_KEPT:
        is_chosen = greedy_subset(archive.f, is_chosen, size)
    else:
        is_chosen = thinned(scaled(archive.f, is_chosen), is_chosen, size, _ROUNDS)[0]
    return archive.only(is_chosen).at(jnp.lexsort((*archive.f.T[::-1], ~is_chosen))[:size])


def merged(fronts: Solutions) -> Solutions:
    """Merge fronts that are stacked along a first axis into one of the same size."""
    size, points = fronts.x.shape[1], jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), fronts)
    empty = Solutions.vacant(_rows_for(size), points.x[0], points.f.shape[1], points.f)
    return chosen(in_pieces(_added, empty, points), size)
