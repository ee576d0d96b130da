"""A search for few evaluations of a rough function, after Bergstra et al.'s tree-structured Parzen estimator (2011).

It draws candidates around the best few points, and tries the one whose neighbours are most often good ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.stages.spec import Job
from jaxde.stages.stage import ASKING, Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde_kernels.masked import put, take

_CANDIDATES = 16


class Seen(NamedTuple):
    shares: Array
    """The points, as shares of each side."""
    fitness: Fitness
    count: Array


@pytree
class ParzenSearch(Stage[Seen]):
    title = "a Parzen estimator"

    random_points: int
    good_share: float
    width: float
    """Of the kernels around good points at first, as a share of a side."""
    narrowing: float
    """The power of the number of points by which that falls."""
    other_label: float
    room: int = static()
    lanes: int = static()

    def init(self, now: StepContext) -> Seen:
        return Seen(jnp.zeros((self.room, now.spec.dim), jnp.float32), now.spec.worst(self.room), jnp.int32(0))

    def begin(self, state: Seen, now: StepContext, start: Centre) -> Seen:
        """It knows of the best point so far, if there is one."""
        known = (
            jnp.zeros(1, jnp.int32),
            now.best_x[None],
            now.best.map(lambda leaf: leaf[None]),
            ~now.best.is_blank[None],
        )
        return self._with(self.init(now), now, *known)

    def _with(self, state: Seen, now: StepContext, rows: Array, x: Array, fitness: Fitness, where: Array) -> Seen:
        shares, where = (0.5 + 0.5 * now.box.centred(x)).astype(jnp.float32), where & (rows < self.room)
        stored = jax.tree.map(lambda old, new: put(old, rows, new, where), state[:2], (shares, fitness))
        return Seen(*stored, state.count + jnp.sum(where, dtype=jnp.int32))

    def _values(self, now: StepContext) -> Array:
        """How many each label has."""
        return jnp.maximum(2 * now.box.half_width, 1).astype(jnp.float32)

    def _snapped(self, shares: Array, now: StepContext) -> Array:
        values = self._values(now)
        return jnp.where(now.spec.is_label[None], (jnp.floor(shares * values) + 0.5) / values, shares)

    def _widths(self, state: Seen, now: StepContext) -> Array:
        width = self.width * jnp.maximum(state.count / self.random_points, 1).astype(jnp.float32) ** -self.narrowing
        if now.whole_steps is None:
            return jnp.full((1, now.spec.dim), width)
        one_step = (now.whole_steps[None] / jnp.maximum(2 * now.box.half_width, now.whole_steps[None])).astype(
            width.dtype
        )
        return jnp.maximum(width, jnp.where(jnp.array([now.spec.is_integer]), 0.45 * one_step, 0))

    def ask(self, state: Seen, now: StepContext) -> Proposal:
        random, shape, ranks = (
            now.random(ASKING),
            (now.lanes * _CANDIDATES, now.spec.dim),
            lax.iota(jnp.int32, self.room),
        )
        ranked = take(state.shares, state.fitness.order(ranks < state.count, now.best))
        good = jnp.ceil(self.good_share * jnp.sqrt(state.count.astype(jnp.float32)))
        parents = take(ranked, (good * random.uniform(shape[0]) ** 1.5).astype(jnp.int32))
        widths, anywhere, is_label = self._widths(state, now), random.uniform(*shape), now.spec.is_label[None]
        moved = jnp.clip(parents + widths * random.normal(*shape), 0, 1)
        is_redrawn = random.uniform(*shape) < jnp.where(is_label, self.other_label, 0.1 / now.spec.dim)
        candidates = self._snapped(jnp.where(is_redrawn, anywhere, jnp.where(is_label, parents, moved)), now)

        gaps = candidates[:, None] - ranked[None]
        distances = jnp.where(is_label[None], jnp.where(jnp.abs(gaps) > 1e-4, 4.0, 0), (gaps / widths[None]) ** 2)
        nearness = jnp.where((ranks < state.count)[None], jnp.exp(-0.25 * jnp.sum(distances, axis=2)), 0)
        near_good = jnp.sum(
            nearness * jnp.maximum(1 - ranks.astype(good.dtype) / (1.5 * good), 0)[None] * (ranks < good)[None], axis=1
        )
        promise = (near_good + 0.01) / (jnp.sum(nearness, axis=1) + 0.2)
        chosen = lax.argmax(promise.reshape(now.lanes, _CANDIDATES), 1, jnp.int32) + _CANDIDATES * now.lane_numbers
        is_random = state.count < self.random_points
        shares = jnp.where(is_random, self._snapped(anywhere[: now.lanes], now), take(candidates, chosen))
        waiting = jnp.where(is_random, self.random_points - state.count, now.spec.batch or self.lanes)
        return Proposal(now.box.at(shares.astype(now.spec.dtype)), now.live_of(waiting))

    def tell(self, state: Seen, now: StepContext, told: EvaluatedBatch) -> Seen:
        return self._with(state, now, state.count + now.lane_numbers, told.points, told.fitness, told.mask)

    def is_finished(self, state: Seen, now: StepContext) -> Array:
        return state.count == self.room

    def needs(self, job: Job) -> Needs:
        return Needs(self.lanes)

    def usual_steps(self, job: Job, lanes: int) -> int:
        return -(-job.budget // min(lanes, job.batch or self.lanes))
