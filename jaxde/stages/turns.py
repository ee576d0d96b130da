"""Taking turns within one batch, for every stage that is made of stages."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.stages.stage import EvaluatedBatch, Proposal, StepContext
from jaxde_kernels.lanes import when, zeros_of


def with_fields_of(other: Proposal, proposal: Proposal, context: StepContext) -> Proposal:
    """Fill in the optional fields that only `other` has: no derivatives are wanted, and each lane has its own key."""
    if proposal.wants_jacobian is None and other.wants_jacobian is not None:
        proposal = proposal._replace(wants_jacobian=jnp.array(False))
    if proposal.episodes is None and other.episodes is not None:
        proposal = proposal._replace(episodes=context.spent + jnp.arange(len(proposal.points), dtype=jnp.int32))
    return proposal


def proposed_if(has_turn: Array, ask: Callable[[], Proposal], otherwise: Proposal, context: StepContext) -> Proposal:
    """`ask()` for a stage that has the turn, and `otherwise` with zeros for that stage's notes if it has not."""
    own = jax.jit(lambda: with_fields_of(otherwise, ask(), context), inline=True)  # so that it is traced once
    like = jax.eval_shape(own)
    return when(has_turn, own, with_fields_of(like, otherwise, context)._replace(notes=zeros_of(like.notes)))


def told_if(has_turn: Array, told: EvaluatedBatch, notes: Any) -> EvaluatedBatch:
    """The batch for a stage with these notes. No point of it is live unless that stage has the turn."""
    return told._replace(live=jnp.where(has_turn, told.live, 0), notes=notes)
