"""The objective's side of a batch, for a JAX function. Few idle lanes are evaluated."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.layout import Layout
from jaxde.core.pytree import pytree, static
from jaxde.drivers.cohort import Answer
from jaxde.objective.traced import Objective
from jaxde.recipes.plan import Plan
from jaxde.stages.spec import ProblemSpec
from jaxde.stages.stage import Proposal
from jaxde_kernels.chunks import on_first_rows, on_marked_rows
from jaxde_kernels.lanes import or_zeros

_FILLS_A_DEVICE = 512
_CHUNKS_OF_A_USUAL_BATCH = 8  # the last is half empty, on average


@pytree
class Evaluation:
    """Answers one run's batch on a CPU, and those of all runs together in lockstep."""

    objective: Objective
    layout: Layout = static()
    spec: ProblemSpec = static()
    chunk_size: int | None = static()
    grain: int | None = static()
    """How many points to take at a time, until the live ones are done. None takes all lanes, live or not."""
    jacobian_lanes: int = static()

    @staticmethod
    def of(objective: Objective, layout: Layout, plan: Plan, runs: int, chunk_size: int | None) -> "Evaluation":
        """`runs` is how many each device has."""
        if plan.job.lockstep:
            grain = _packed_rows(plan, runs, chunk_size) if objective.is_costly else None
        else:
            grain = plan.lanes if objective.is_trivial else plan.grain
        return Evaluation(objective, layout, plan.job.spec, chunk_size, grain, plan.needs.jacobian_lanes)

    def __call__(self, proposal: Proposal) -> Answer:
        wants = proposal.wants_jacobian
        if wants is None:
            return Answer(self._rows(proposal, proposal.live))
        live, wants = jnp.where(wants, 0, proposal.live), wants & (proposal.live > 0)
        rows = or_zeros(jnp.any(live > 0), partial(self._rows, proposal, live))
        first = np.s_[..., : self.jacobian_lanes, :]
        own_rows, jacobian = or_zeros(jnp.any(wants), partial(self._differentiated, proposal.x[first]))
        return Answer(rows.at[first].set(jnp.where(wants[..., None, None], own_rows, rows[first])), jacobian)

    def _as_rows(self, values: Any) -> Array:
        return (values if self.spec.form.residuals else values.plain()).as_rows(self.spec.value_type)

    def _differentiated(self, x: Array) -> tuple[Array, Array]:
        points = self.layout.unflatten(x.reshape(-1, x.shape[-1]))
        values, jacobians = self.objective.jacobians_on_batch(points, self.chunk_size)
        rows, jacobians = self._as_rows(values), jacobians.astype(self.spec.value_type)
        return rows.reshape(*x.shape[:-1], -1), jacobians.reshape(*x.shape[:-1], *jacobians.shape[1:])

    def _of_points(self, x: Array, words: Array | None) -> Array:
        keys = None if words is None else jax.random.wrap_key_data(words, impl="threefry2x32")
        return self._as_rows(self.objective.on_batch(self.layout.unflatten(x), keys, self.chunk_size))

    def _rows(self, proposal: Proposal, live: Array) -> Array:
        if not live.ndim:
            # Its loop also keeps XLA from fusing the objective with the optimiser, which would change their rounding.
            return on_first_rows(self._of_points, live, proposal.x, proposal.keys, grain=self.grain or 1)
        runs, lanes, _ = proposal.x.shape
        points = jax.tree.map(lambda leaf: leaf.reshape(runs * lanes, -1), (proposal.x, proposal.keys))
        if self.grain is None:
            return self._of_points(*points).reshape(runs, lanes, -1)
        is_live = jnp.arange(lanes, dtype=jnp.int32)[None] < live[:, None]
        return on_marked_rows(self._of_points, is_live.ravel(), *points, grain=self.grain).reshape(runs, lanes, -1)


def _packed_rows(plan: Plan, runs: int, chunk_size: int | None) -> int:
    """A wide batch is free while the device has room, so a few runs are not cut into more rounds."""
    rows = runs * plan.lanes
    if runs > 1 and rows > 2 * _FILLS_A_DEVICE:
        usual = plan.job.budget // plan.usual_steps
        rows = runs * max(-(-_FILLS_A_DEVICE // runs), usual // _CHUNKS_OF_A_USUAL_BATCH)
    return -(-rows // -(-rows // (chunk_size or rows)))
