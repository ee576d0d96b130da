"""Keeping a search far enough inside noisy constraints that its answer meets them in every sample of an audit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pool import Pool
from jaxde.core.pytree import with_each
from jaxde.operators.balance import Balance
from jaxde.stages.noise.readings import Readings
from jaxde.stages.spec import ProblemSpec
from jaxde.stages.stage import EvaluatedBatch, Proposal, StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.linear import or_one

_RISK = 0.02  # that a point at its margins breaks a constraint in the last audit
_BALANCING = 32  # samples
_FAR_TOO_WIDE = 3  # times
# In deviations of a constraint's noise.
_CUSHION = 0.5
_FIRST_LUCK, _LEAST_LUCK, _MOST_LUCK = 0.5, -2, 5
_LONGEST_STEPS = -0.75, 1.5
_LEAST_TIGHTENING = 0.5
_OUT_OF_REACH = 4


class Margins(NamedTuple):
    """How far inside each noisy constraint to keep, in its own units. One without noise has no margin."""

    noise: Readings
    """The centred readings of the audits so far."""
    needed: Array
    """How far inside the constraint a point's mean must be."""
    held: Array
    """How far inside it a single sample must be, for the search to take it as feasible."""
    luck: Array
    """What that adds, in deviations, as a search selects the samples whose noise was kind."""
    is_binding: Array
    """Whether any of them was within reach of the search at the last audit."""
    balance: Balance

    @staticmethod
    def none(spec: ProblemSpec) -> "Margins":
        zeros, balance = jnp.zeros(spec.constraints, spec.value_type), Balance.empty(spec.constraints, spec.value_type)
        return Margins(Readings.none(spec), zeros, zeros, zeros + _FIRST_LUCK, jnp.array(False), balance)

    def balanced(self, told: EvaluatedBatch) -> "Margins":
        """Weigh the constraints by the search's first samples, so that their units drop out."""
        sizes = jnp.concatenate([told.values.ineq, told.values.eq], axis=1).astype(self.held.dtype)
        return self._replace(
            balance=self.balance.added(sizes, told.mask & (jnp.max(self.balance.samples) < _BALANCING))
        )

    def unshared(self, asked: Proposal, context: StepContext) -> Proposal:
        """Give each point a key of its own while a margin binds.

        A shared key would put a whole generation inside the constraint or outside it, and throw the search to and fro.
        """
        return select(self.is_binding, asked._replace(episodes=context.spent + context.lane_numbers), asked)

    def tightened(self, told: EvaluatedBatch) -> EvaluatedBatch:
        """A batch as the search is to see it."""
        values, kind = told.values, self.held.dtype
        ineq, eq = jnp.split(self.held[None], [values.ineq.shape[1]], axis=1)
        values = values._replace(ineq=values.ineq + ineq, eq_tol=values.eq_tol - eq)
        fitness = Fitness.of(values.f.astype(kind), self.balance.violation(values.excess.astype(kind)))
        return told._replace(values=values, fitness=fitness)

    def shortfall(self, point: Readings) -> Array:
        """A violation that is 0 only if the point has the margins that it needs, and met them in each sample."""
        excess = jnp.maximum(jnp.maximum(point.mean + self.needed, point.highest[:, 0]), 0)
        return self.balance.violation(excess[None])[0]

    def measured(self, winner: Readings, centre: Readings, samples: int) -> "Margins":
        """Add the noise that one more audit has read, and set the margins for a last audit of this many samples."""
        # Noise may depend on the place. So the search's centre counts if it is noisier than the winner, and earlier
        # audits count only while they agree with this one.
        new, old = centre.where(centre.is_noisier_than(winner), winner).centred(), self.noise
        differs = (new.estimate.size > 1) & (new.is_noisier_than(old) | old.is_noisier_than(new))
        noise = new.where(differs, old.joined(new))
        noisy = jnp.maximum(jnp.sum(noise.deviation > 0, dtype=jnp.float32), 1)
        return self._replace(noise=noise, needed=noise.quantile(_RISK / samples / noisy))

    def steered(self, centre: Readings, has_room: Array) -> "Margins":
        """Correct the luck by the search's centre. If no sample had room to meet the margins, they give way."""
        deviation = self.noise.deviation
        shown, is_read = (centre.mean + self.held) / or_one(deviation), (deviation > 0) & (centre.estimate.size > 0)
        step = jnp.where(has_room, jnp.clip((shown - self.luck) / 2, *_LONGEST_STEPS), _LONGEST_STEPS[0])
        luck = jnp.where(is_read, jnp.clip(self.luck + step, _LEAST_LUCK, _MOST_LUCK), self.luck)
        return self._replace(luck=luck, is_binding=jnp.any(is_read & (shown > -_OUT_OF_REACH)))

    def applied(self) -> tuple["Margins", Array]:
        """Hold the search as far in as the margins now suggest. Also returns whether that is tighter than before.

        Tightening costs the search its scores, so it waits until there is enough of it.
        """
        deviation = self.noise.deviation
        wanted = jnp.maximum(self.needed + (_CUSHION + self.luck) * deviation, 0)
        is_tighter = jnp.any(wanted > self.held + _LEAST_TIGHTENING * deviation)
        return self._replace(held=jnp.where(is_tighter, wanted, jnp.minimum(wanted, self.held))), is_tighter

    def were_far_too_wide(self, renewed: "Margins", centre: Readings) -> Array:
        """Whether they have been holding the search back from noise that it turns out not to have."""
        return jnp.any((_FAR_TOO_WIDE * renewed.needed < self.needed) & (centre.mean + 2 * self.held > 0))


def outdated(state: Any, where: Array) -> Any:
    """A stage's state in which no stored point can outrank a new one, as they were judged by looser margins."""

    def demoted(pool: Pool) -> Pool:
        return Pool(pool.points, Fitness(pool.scores.f, jnp.where(where, jnp.inf, jnp.asarray(pool.scores.violation))))

    return with_each(Pool, demoted, state)
