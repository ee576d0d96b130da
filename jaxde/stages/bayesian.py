"""Bayesian optimisation, for few evaluations of a rough function.

A Gaussian process models the normal scores of the values' ranks, so neither failures nor the scale of values matter.
Each round tries the candidate with the most expected improvement, and takes one step in fitting the length scales.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.stages.spec import Job
from jaxde.stages.stage import ASKING, Centre, EvaluatedBatch, Proposal, Stage, StepContext
from jaxde_kernels.lanes import select
from jaxde_kernels.linear import product
from jaxde_kernels.masked import put, take

_CANDIDATES, _FEWEST_FOR_A_LANE = 192, 8
_ANYWHERE, _LEAST_STEP = 0.15, 0.01
_LEARNING_RATE, _USUAL_NOISE, _LEAST_NOISE = 0.3, 0.01, 1e-3


class BayesianState(NamedTuple):
    shares: Array
    """The points, as shares of each side."""
    fitness: Fitness
    size: Array
    logs: Array
    """The logarithms of the length scales, and then of the noise's variance."""
    next_logs: Array
    scores: Array
    whitening: Array
    """The inverse of the Cholesky factor of the points' covariance."""


def _matern(squares: Array) -> tuple[Array, Array]:
    """The 5/2 kernel at these squared distances, and its slope in them times −2."""
    r = jnp.sqrt(5 * squares)
    return (1 + r + r * r / 3) * jnp.exp(-r), 5 / 3 * (1 + r) * jnp.exp(-r)


@pytree
class BayesianSearch(Stage[BayesianState]):
    title = "Bayesian optimisation with a Gaussian process"

    random_points: int
    usual_scale: float
    """The length scale that is expected before any data, as a share of a side."""
    boldness: float
    """What the model's uncertainty is multiplied by."""
    room: int = static()

    def _usual_logs(self, context: StepContext) -> Array:
        return jnp.log(
            jnp.where(np.arange(context.spec.dim + 1) < context.spec.dim, self.usual_scale, np.float32(_USUAL_NOISE))
        )

    def init(self, context: StepContext) -> BayesianState:
        shares, square = (jnp.zeros((self.room, n), jnp.float32) for n in (context.spec.dim, self.room))
        logs = self._usual_logs(context)
        return BayesianState(shares, context.spec.worst(self.room), jnp.int32(0), logs, logs, square[0], square)

    def begin(self, state: BayesianState, context: StepContext, start: Centre) -> BayesianState:
        """Begin with the best point so far, if there is one. Points that were known before may fill half the room."""
        best = context.best_x[None], context.best.map(lambda leaf: leaf[None]), ~context.best.is_blank[None]
        state = self._with(self.init(context), context, *best)
        if context.known is None:
            return state
        rows, count = lax.iota(jnp.int32, self.room // 2), jnp.minimum(context.known.count, self.room // 2)
        others = jax.tree.map(lambda each: each[1:], (*context.known.sample(len(rows), count), rows < count))
        return self._with(state, context, *others)

    def _with(
        self, state: BayesianState, context: StepContext, x: Array, fitness: Fitness, where: Array
    ) -> BayesianState:
        rows = state.size + jnp.arange(len(x), dtype=jnp.int32)
        shares, where = (0.5 + 0.5 * context.box.centred(x)).astype(jnp.float32), where & (rows < self.room)
        shares, fitness = jax.tree.map(lambda old, new: put(old, rows, new, where), state[:2], (shares, fitness))
        return state._replace(shares=shares, fitness=fitness, size=state.size + jnp.sum(where, dtype=jnp.int32))

    def _squares(self, state: BayesianState, context: StepContext, shares: Array) -> Array:
        """Each variable's part of the squared distance from each of these points to each known one."""
        gaps = shares[:, None] - state.shares[None]
        gaps = jnp.where(context.spec.is_label[None, None], jnp.where(jnp.abs(gaps) > 1e-4, np.float32(0.5), 0), gaps)
        return (gaps * jnp.exp(-state.logs[None, None, :-1])) ** 2

    def _candidates(self, state: BayesianState, context: StepContext, count: int) -> Array:
        """Most are a random way from one of the best points."""
        random = context.random(ASKING)
        shape = (count, context.spec.dim)
        is_known = lax.iota(jnp.int32, self.room) < state.size
        ranks = (state.size // 4 * random.uniform(count) ** 3).astype(jnp.int32)
        parents = take(state.shares, take(state.fitness.order(is_known, context.best), ranks))
        steps = _LEAST_STEP ** random.uniform(count, 1) * jnp.minimum(jnp.exp(state.logs[None, :-1]), 1) / 2
        moved = jnp.where(context.spec.is_label[None], parents, jnp.clip(parents + steps * random.normal(*shape), 0, 1))
        is_fresh = (random.uniform(count, 1) < _ANYWHERE) | (state.size < self.random_points)
        shares = jnp.where(is_fresh | (random.uniform(*shape) < 0.7 / context.spec.dim), random.uniform(*shape), moved)
        if not len(context.spec.integers):
            return shares
        values = jnp.maximum(2 * context.box.half_width, 1).astype(jnp.float32)
        is_even = np.array([context.spec.is_integer]) & (context.whole_steps[None] == 1)
        return jnp.where(is_even, (jnp.minimum(jnp.floor(shares * values), values - 1) + 0.5) / values, shares)

    def _expected_gains(self, state: BayesianState, context: StepContext, shares: Array) -> Array:
        from jax.scipy.stats import norm  # slow to import, and few searches need it

        is_known = lax.iota(jnp.int32, self.room) < state.size
        squares = jnp.sum(self._squares(state, context, shares), axis=2)
        whitened = product(jnp.where(is_known[None], _matern(squares)[0], 0), state.whitening.T)
        mean = product(whitened, product(state.whitening, state.scores))
        deviation = self.boldness * jnp.sqrt(jnp.maximum(1 - jnp.sum(whitened**2, axis=1), 1e-6))
        z = jnp.maximum((jnp.min(state.scores) - mean) / deviation, -5)  # further out, rounding is all that is left
        gains = deviation * (norm.pdf(z) + z * norm.cdf(z))
        return jnp.where(jnp.any(is_known[None] & (squares < 1e-10), axis=1), -jnp.inf, gains)

    def ask(self, state: BayesianState, context: StepContext) -> Proposal:
        lanes = min(context.spec.batch or 1, context.lanes)
        each = max(_CANDIDATES // lanes, _FEWEST_FOR_A_LANE)
        candidates = self._candidates(state, context, lanes * each)
        gains = jnp.where(state.size < self.random_points, 0, self._expected_gains(state, context, candidates))
        chosen = lax.argmax(gains.reshape(lanes, each), 1, jnp.int32) + each * context.lane_numbers[:lanes]
        shares = take(candidates, take(chosen, jnp.minimum(context.lane_numbers, lanes - 1)))
        return Proposal(context.box.at(shares.astype(context.spec.dtype)), context.live_of(jnp.int32(lanes)))

    def tell(self, state: BayesianState, context: StepContext, told: EvaluatedBatch) -> BayesianState:
        return select(told.live > 0, self._fitted(state, context, told), state)

    def _fitted(self, state: BayesianState, context: StepContext, told: EvaluatedBatch) -> BayesianState:
        state = self._with(state, context, told.points, told.fitness, told.mask)._replace(logs=state.next_logs)
        is_known, eye = lax.iota(jnp.int32, self.room) < state.size, jnp.eye(self.room, dtype=jnp.float32)
        lead = jnp.where(is_known[None], -state.fitness.leads(), 0)
        scores = math.sqrt(2) * lax.erf_inv(jnp.sum(lead, axis=1) / jnp.maximum(state.size, 1).astype(jnp.float32))
        scores, noise = jnp.where(is_known, scores, 0), _LEAST_NOISE + jnp.exp(state.logs[-1])

        parts, is_pair = self._squares(state, context, state.shares), is_known[:, None] & is_known[None]
        covariance, slope = _matern(jnp.sum(parts, axis=2))
        factor = lax.linalg.cholesky(jnp.where(is_pair, covariance + noise * eye, eye), symmetrize_input=False)
        whitening = solve_triangular(factor, eye, lower=True)
        inverse = product(whitening.T, whitening)
        weights = product(inverse, scores)
        pull = jnp.where(is_pair, jnp.outer(weights, weights) - inverse, 0) / 2
        gradient = jnp.append(jnp.sum((pull * slope)[:, :, None] * parts, axis=(0, 1)), jnp.trace(pull) * noise)
        gradient += self._usual_logs(context) - state.logs
        logs = state.logs + _LEARNING_RATE * gradient / (2 + jnp.abs(gradient))
        return state._replace(
            next_logs=jnp.where(jnp.isfinite(logs), logs, state.logs), scores=scores, whitening=whitening
        )

    def is_finished(self, state: BayesianState, context: StepContext) -> Array:
        return state.size == self.room

    def rounds(self, job: Job) -> tuple[int, ...]:
        return (job.batch or 1,)
