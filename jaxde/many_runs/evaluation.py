"""Handing a batch to the objective, so that few idle lanes are evaluated."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.pytree import PyTree
from jaxde.core.value import Value
from jaxde.one_run.engine import Engine
from jaxde.stages.stage import Asked
from jaxde.user_problem.objective import Objective
from jaxde_kernels.chunks import on_first_rows, on_marked_rows
from jaxde_kernels.lanes import or_zeros, select

_FILLS_A_DEVICE = 512
_CHUNKS_OF_A_USUAL_BATCH = 8  # the last is half empty, on average


class Evaluation(NamedTuple):
    """Of one run's batch, or of many runs' together, along a first axis."""

    engine: Engine
    objective: Objective
    chunk_size: int | None
    asked: Asked

    def of(self, xs: PyTree, keys: Array | None) -> tuple[Value, Array | None]:
        """The values, and the slopes if the stage ever wants them."""
        asked, wanted = self.asked, self.engine.stage.slopes
        if wanted is None or asked.wants_slopes is None:
            return self._values(asked.live, xs, keys), None
        wants, live = asked.wants_slopes & (asked.live > 0), jnp.where(asked.wants_slopes, 0, asked.live)
        values = or_zeros(jnp.any(live > 0), partial(self._values, live, xs, keys))
        differentiate = partial(self.objective.slopes_on_batch, chunk_size=self.chunk_size)
        firsts, slopes = or_zeros(jnp.any(wants), partial(self._as_one_batch, differentiate, wanted.lanes, xs))

        def merged(wants: Array, firsts: Value, values: Value) -> Value:
            return select(wants, jax.tree.map(lambda new, old: old.at[: len(new)].set(new), firsts, values), values)

        return (jax.vmap(merged) if live.ndim else merged)(wants, firsts, values), slopes

    def _values(self, live: Array, xs: PyTree, keys: Array | None) -> Value:
        engine, work = self.engine, partial(self.objective.on_batch, chunk_size=self.chunk_size)
        if not live.ndim:
            return on_first_rows(work, live, xs, keys, grain=engine.task.batch or engine.stage.grain(engine.task))
        if not self.objective.is_costly:
            return self._as_one_batch(work, engine.lanes, xs, keys)
        mask = jnp.arange(engine.lanes, dtype=jnp.int32)[None] < live[:, None]
        packed = partial(on_marked_rows, work, mask.ravel(), grain=self._chunk(len(live)))
        return self._as_one_batch(packed, engine.lanes, xs, keys)

    def _chunk(self, runs: int) -> int:
        """A wide batch is free while the device has room, so a few runs are not cut into more rounds."""
        task, lanes = self.engine.task, self.engine.lanes
        rows = runs * lanes
        if runs > 1 and rows > 2 * _FILLS_A_DEVICE:
            usual = task.budget // self.engine.stage.usual_steps(task, lanes)
            rows = runs * max(-(-_FILLS_A_DEVICE // runs), usual // _CHUNKS_OF_A_USUAL_BATCH)
        return -(-rows // -(-rows // (self.chunk_size or rows)))

    def _as_one_batch(self, work: Callable[..., Any], lanes: int, *inputs: Any) -> Any:
        """`work` on the first `lanes` of every run."""
        runs = self.asked.live.shape

        def flat(leaf: Array) -> Array:
            return lax.slice_in_dim(leaf, 0, lanes, axis=len(runs)).reshape(-1, *leaf.shape[len(runs) + 1 :])

        outputs = work(*jax.tree.map(flat, inputs))
        return jax.tree.map(lambda leaf: leaf.reshape(*runs, lanes, *leaf.shape[1:]), outputs)
