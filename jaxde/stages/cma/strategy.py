"""One run of CMA-ES as a stage. Each time that it begins again, it doubles its population if it can afford to."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.stages.cma.folding import Folding
from jaxde.stages.cma.gaussian import Gaussian, Sums
from jaxde.stages.cma.rates import Rates
from jaxde.stages.stage import ASKING, Asked, Centre, Now, Stage, Told, steps_in_rounds
from jaxde.stages.task import Task
from jaxde_kernels.fusion import computed_apart
from jaxde_kernels.lanes import select, varying_like, when
from jaxde_kernels.limits import tiny
from jaxde_kernels.masked import put

_MOST_FULL_DIM = 300
_LEAST_INTEGER_DEVIATION = 0.3
# A run is given up if it trails the best point by this many times the range of its own values.
_HOPELESS = 30
_PATIENCE = 15
_GENERATIONS = 80  # and six more for each variable: about what a run needs to converge
_FLAT = 1e-13
_WIDER_LATER = 4 / 3


class Progress(NamedTuple):
    best: Fitness
    median: Fitness
    """The best that a generation's median has been."""
    idle: Array
    """The generations since either improved."""
    is_finished: Array


class Sampling(NamedTuple):
    gaussian: Gaussian
    rates: Rates
    progress: Progress
    told: Array
    generations: Array
    starts: Array
    draws: Array
    fitness: Fitness


@dataclasses.dataclass(frozen=True)
class Strategy(Stage[Sampling]):
    spread: float
    """The first deviation, in half sides."""
    population: int
    largest: int

    def _is_diagonal(self, task: Task) -> bool:
        return task.dim > _MOST_FULL_DIM

    def _rows(self, now: Now) -> int:
        return -(-self.largest // now.lanes) * now.lanes

    def _set_out(self, now: Now, x: Array, size: Array, spread: Array | float) -> tuple[Gaussian, Rates, Progress]:
        task = now.task
        gaussian = Gaussian.round(Folding.of(now.box).unfolded(x[None])[0], spread, self._is_diagonal(task))
        rates = Rates.of(size, self.largest, task.dim, self._is_diagonal(task))
        return gaussian, rates, Progress(task.worst(), task.worst(), jnp.int32(0), jnp.array(False))

    def init(self, now: Now) -> Sampling:
        zero, rows = jnp.int32(0), self._rows(now)
        opening = self._set_out(now, now.best_x, jnp.int32(self.population), self.spread)
        return Sampling(
            *opening, zero, zero, zero, jnp.ones((rows, now.task.dim), now.task.dtype), now.task.worst(rows)
        )

    def begin(self, state: Sampling, now: Now) -> Sampling:
        affordable = (now.end - now.spent) // self.population // (_GENERATIONS + 6 * now.task.dim) * self.population
        size = jnp.clip(jnp.minimum(2 * state.rates.size, affordable), self.population, self.largest)
        size = jnp.where(state.starts == 0, self.population, size)
        spread = self.spread * jnp.where(state.starts == 0, 1, _WIDER_LATER)
        opening = self._set_out(now, now.origin, size, now.spread_or(spread))
        return Sampling(*opening, jnp.int32(0), state.generations, state.starts + 1, state.draws, state.fitness)

    def ask(self, state: Sampling, now: Now) -> Asked:
        random, shape = now.random(ASKING), (now.lanes, now.task.dim)
        draws = computed_apart(random.normal(shape[0] * shape[1])).reshape(shape).astype(now.task.dtype)
        points = Folding.of(now.box).folded(state.gaussian.at(draws))
        points = when(
            self._is_blind(state, now), lambda: now.box.at(random.uniform(*shape).astype(draws.dtype)), points
        )
        return Asked(points, now.live_of(state.rates.size - state.told), draws)

    def _is_blind(self, state: Sampling, now: Now) -> Array:
        """Whether to sample the whole box, as a generation has gone by and there is still nothing to go on."""
        lead = (
            now.best.is_blank
            if now.best.violation is None
            else now.best.failed & (now.best.is_blank | (now.best.f == 0))
        )
        return lead & (state.generations > 0)

    def tell(self, state: Sampling, now: Now, told: Told) -> Sampling:
        def stored(old: Array, new: Array) -> Array:
            return put(old, state.told + now.lane_numbers, new, told.mask)

        draws, fitness = jax.tree.map(stored, (state.draws, state.fitness), (told.notes, told.fitness))
        return state._replace(told=state.told + told.live, draws=draws, fitness=fitness)

    def close(self, state: Sampling, now: Now) -> Sampling:
        def next_generation() -> tuple[Gaussian, Progress, Array, Array]:
            sums, marks = self._ranked(state, now)
            gaussian = self._bounded(state.gaussian.learnt(sums, state.rates), state.rates, now)
            progress = self._progress(state, gaussian, marks, now)
            # With no success of its own to go by, it looks closer around the best point that is known.
            near_best = state.gaussian._replace(
                mean=Folding.of(now.box).unfolded(now.best_x[None])[0], step=state.gaussian.step / 2
            )
            is_lost = (
                marks.at(jnp.int32(0)).failed | state.progress.best.failed & marks.at(jnp.int32(1)).failed
            ) & ~now.best.failed
            gaussian = select(self._is_blind(state, now), state.gaussian, select(is_lost, near_best, gaussian))
            return gaussian, progress, jnp.int32(0), state.generations + 1

        as_it_is = state.gaussian, state.progress, state.told, state.generations
        complete = state.told == state.rates.size
        gaussian, progress, told, generations = when(complete, next_generation, as_it_is)
        return state._replace(gaussian=gaussian, progress=progress, told=told, generations=generations)

    def _ranked(self, state: Sampling, now: Now) -> tuple[Sums, Fitness]:
        """The weighted sums, and the best, the median and the upper quartile. It costs only what the size needs."""
        size, lanes = state.rates.size, now.lanes
        everyone = jnp.arange(len(state.draws), dtype=jnp.int32)[None]
        others, marked = state.fitness.map(lambda column: column[None]), jnp.stack([0 * size, size // 2, 3 * size // 4])

        def add(block: Array, totals: tuple[Sums, Fitness]) -> tuple[Sums, Fitness]:
            draws, fitness = jax.tree.map(
                lambda rows: lax.dynamic_slice_in_dim(rows, block * lanes, lanes), (state.draws, state.fitness)
            )
            own, numbers = fitness.map(lambda column: column[:, None]), block * lanes + now.lane_numbers
            ahead = jnp.where(everyone < numbers[:, None], ~own.beats(others), others.beats(own)) & (everyone < size)
            ranks = jnp.where(numbers < size, jnp.sum(ahead, axis=1, dtype=jnp.int32), size)
            weights = jnp.where(numbers < size, state.rates.weights(ranks), 0).astype(draws.dtype)
            found = fitness.map(
                lambda column: jnp.min(jnp.where(ranks[None] == marked[:, None], column[None], jnp.inf), axis=1)
            )
            sums = jax.tree.map(jnp.add, totals[0], state.gaussian.sums(draws, weights))
            return sums, jax.tree.map(jnp.minimum, totals[1], found)

        gaussian = state.gaussian
        nothing = Sums(0 * gaussian.mean, 0 * gaussian.factor, 0 * gaussian.mean), now.task.worst(3)
        nothing = varying_like(lambda: size > 0, nothing)
        if len(state.draws) == lanes:
            return add(jnp.int32(0), nothing)
        return lax.fori_loop(jnp.int32(0), -(-size // lanes), add, nothing)

    def _bounded(self, gaussian: Gaussian, rates: Rates, now: Now) -> Gaussian:
        folding, whole = Folding.of(now.box), np.array(now.task.whole)
        least = None
        if whole.any():  # so that about one integer in each of a few samples differs from the mean's
            deviation = _LEAST_INTEGER_DEVIATION * min(1, (2 / whole.sum()) ** 0.15)
            least = jnp.where(whole, deviation / folding.unit[0], 0)
        sides = (folding.high - folding.low)[0]
        return gaussian.within(
            least, jnp.where(sides > 0, sides / 2, gaussian.step), folding.mirrored(gaussian.mean[None])[0]
        )

    def _progress(self, state: Sampling, gaussian: Gaussian, marks: Fitness, now: Now) -> Progress:
        best, median, quartile = (marks.map(lambda column, i=i: column[i]) for i in range(3))
        old, dim, eps = state.progress, now.task.dim, jnp.finfo(now.task.value_type).eps
        improved = best.beats(old.best), median.beats(old.median)
        idle = jnp.where(improved[0] | improved[1], 0, old.idle + 1)
        is_stagnant = idle > _PATIENCE + 30 * dim // state.rates.size + dim

        alike = jnp.array(True) if best.violation is None else best.violation == quartile.violation
        gap = quartile.f - best.f
        is_flat = alike & (gap <= max(4 * float(eps), _FLAT) * jnp.abs(best.f)) & (idle > 1)
        trails = jnp.array(True) if best.violation is None else best.violation == now.best.violation
        is_hopeless = (
            alike & trails & (best.f - now.best.f > _HOPELESS * gap) & now.best.beats(old.best) & (gaussian.age > 5)
        )
        resolution = jnp.finfo(gaussian.mean.dtype).eps * jnp.abs(gaussian.mean)
        is_point = jnp.all(gaussian.deviations <= jnp.maximum(resolution, tiny(resolution.dtype) ** 0.5))
        is_finished = (is_stagnant | is_flat | is_hopeless | is_point) & ~self._is_blind(state, now)
        return Progress(select(improved[0], best, old.best), select(improved[1], median, old.median), idle, is_finished)

    def is_finished(self, state: Sampling, now: Now) -> Array:
        return state.progress.is_finished

    def generations(self, state: Sampling) -> Array:
        return state.generations

    def centre(self, state: Sampling, now: Now) -> Centre:
        return Centre(Folding.of(now.box).folded(state.gaussian.mean[None])[0], state.gaussian.step)

    def lanes(self, task: Task) -> int:
        return self.population

    def usual_steps(self, task: Task, lanes: int) -> int:
        return -(-task.budget * -(-self.population // lanes) // self.population)

    def most_steps(self, task: Task, lanes: int) -> int:
        if self.population % lanes == 0 == self.largest % lanes:
            return -(-task.budget // lanes)
        return steps_in_rounds(task.budget, self.population, lanes)
