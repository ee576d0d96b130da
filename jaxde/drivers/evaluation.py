"""The objective's side of a batch, for a JAX function. Few idle lanes are evaluated."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.pytree import pytree, static
from jaxde.drivers.cohort import Answer
from jaxde.objective.traced import Objective
from jaxde.stages.spec import ProblemSpec
from jaxde.stages.stage import Proposal
from jaxde_kernels.chunks import on_first_rows, on_marked_rows
from jaxde_kernels.lanes import or_zeros


@pytree
class Evaluation:
    """Answers one run's batch, or those of several runs together."""

    objective: Objective
    spec: ProblemSpec = static()
    grain: int | None = static()
    """How many points to take at a time, until the live ones are done. None takes all lanes, live or not."""
    jacobian_lanes: int = static()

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
        values, jacobians = self.objective.jacobians_on_rows(x.reshape(-1, x.shape[-1]))
        rows, jacobians = self._as_rows(values), jacobians.astype(self.spec.value_type)
        return rows.reshape(*x.shape[:-1], -1), jacobians.reshape(*x.shape[:-1], *jacobians.shape[1:])

    def _of_points(self, x: Array, words: Array | None) -> Array:
        return self._as_rows(self.objective.on_rows(x, words))

    def _rows(self, proposal: Proposal, live: Array) -> Array:
        if not live.ndim and self.grain is None:  # a branch, which unlike a loop has a gradient
            return or_zeros(live > 0, partial(self._of_points, proposal.x, proposal.keys))
        if not live.ndim:
            # Its loop also keeps XLA from fusing the objective with the optimiser, which would change their rounding.
            return on_first_rows(self._of_points, live, proposal.x, proposal.keys, grain=self.grain or 1)
        runs, lanes, _ = proposal.x.shape
        points = jax.tree.map(lambda leaf: leaf.reshape(runs * lanes, -1), (proposal.x, proposal.keys))
        if self.grain is None:
            return self._of_points(*points).reshape(runs, lanes, -1)
        is_live = jnp.arange(lanes, dtype=jnp.int32)[None] < live[:, None]
        return on_marked_rows(self._of_points, is_live.ravel(), *points, grain=self.grain).reshape(runs, lanes, -1)
