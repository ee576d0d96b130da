"""One run of CMA-ES as a stage. Each time that it begins again, it doubles its population if it can afford to."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.stages.cma.folding import Folding
from jaxde.stages.cma.gaussian import Gaussian, Sums
from jaxde.stages.cma.rates import Rates
from jaxde.stages.giving_up import Progress
from jaxde.stages.spec import Job, ProblemSpec
from jaxde.stages.stage import (
    ASKING,
    Centre,
    EvaluatedBatch,
    Needs,
    Proposal,
    Stage,
    StepContext,
    describing_population,
)
from jaxde_kernels.lanes import in_blocks, select, varying_like, when
from jaxde_kernels.limits import tiny
from jaxde_kernels.masked import take

_MOST_FULL_DIM, _MOST_COMPARED = 300, 2048
_PATIENCE = 15
_GENERATIONS = 80  # and six more for each variable: about what a run needs to converge
_WIDER_LATER = 4 / 3


class CMAState(NamedTuple):
    gaussian: Gaussian
    rates: Rates
    progress: Progress
    told: Array
    generations: Array
    starts: Array
    draws: Array
    fitness: Fitness


@pytree
class CMAStage(Stage[CMAState]):
    population: int
    largest: int
    """The most that doubling may make of the population."""
    spread: float = static()
    """The first deviation, in half sides."""
    lanes: int = static()
    room: int = static()
    """The rows of its arrays, which is `largest` at the job's capacity, as `lanes` is `population` there."""

    @classmethod
    def of(cls, spread: float, population: int, room: int | None = None) -> Self:
        """Make a stage whose population never grows."""
        return cls(population, population, spread, room or population, room or population)

    def _is_diagonal(self, spec: ProblemSpec) -> bool:
        return spec.dim > _MOST_FULL_DIM

    def _set_out(
        self, context: StepContext, x: Array, size: Array, spread: Array | float
    ) -> tuple[Gaussian, Rates, Progress]:
        spec = context.spec
        gaussian = Gaussian.round(Folding.of(context.box).unfolded(x[None])[0], spread, self._is_diagonal(spec))
        rates = Rates.of(size, self.room, spec.dim, self._is_diagonal(spec))
        return gaussian, rates, Progress.at_start(context)

    def init(self, context: StepContext) -> CMAState:
        zero, rows = jnp.int32(0), self.room
        opening = self._set_out(context, context.best_x, jnp.int32(self.population), self.spread)
        return CMAState(
            *opening, zero, zero, zero, jnp.ones((rows, context.spec.dim), context.spec.dtype), context.spec.worst(rows)
        )

    def begin(self, state: CMAState, context: StepContext, start: Centre) -> CMAState:
        affordable = (
            (context.end - context.spent) // self.population // (_GENERATIONS + 6 * context.spec.dim) * self.population
        )
        size = jnp.clip(jnp.minimum(2 * state.rates.size, affordable), self.population, self.largest)
        size = jnp.where(state.starts == 0, self.population, size)
        spread = self.spread * jnp.where(state.starts == 0, 1, _WIDER_LATER)
        if context.known is not None:  # at first it looks as widely as the best of them lie
            near = context.known.spread_of_best(self.lanes, context.box)
            spread = jnp.where((state.starts == 0) & (near > 0), jnp.minimum(near, spread), spread)
        opening = self._set_out(context, start.x, size, start.spread_or(spread))
        return CMAState(*opening, jnp.int32(0), state.generations, state.starts + 1, state.draws, state.fitness)

    def ask(self, state: CMAState, context: StepContext) -> Proposal:
        random, shape = context.random(ASKING), (context.lanes, context.spec.dim)
        draws = random.normal(shape[0] * shape[1]).reshape(shape).astype(context.spec.dtype)
        points = Folding.of(context.box).folded(state.gaussian.at(draws))
        points = when(
            self._is_blind(state, context), lambda: context.box.at(random.uniform(*shape).astype(draws.dtype)), points
        )
        return Proposal(points, context.live_of(state.rates.size - state.told), draws)

    def _is_blind(self, state: CMAState, context: StepContext) -> Array:
        """Whether to sample the whole box, as a generation has gone by and there is still nothing to go on."""
        lead = (
            context.best.is_blank
            if context.best.violation is None
            else context.best.failed & (context.best.is_blank | (context.best.f == 0))
        )
        return lead & (state.generations > 0)

    def tell(self, state: CMAState, context: StepContext, told: EvaluatedBatch) -> CMAState:
        return self.close(self.observe(state, context, told), context)

    def observe(self, state: CMAState, context: StepContext, told: EvaluatedBatch) -> CMAState:
        draws, fitness = told.collected((state.draws, state.fitness), state.told, (told.notes, told.fitness))
        return state._replace(told=state.told + told.live, draws=draws, fitness=fitness)

    def close(self, state: CMAState, context: StepContext) -> CMAState:
        """Update the distribution, if every sample of the generation has its value."""

        def next_generation() -> tuple[Gaussian, Progress, Array, Array]:
            sums, marks = self._ranked(state, context)
            gaussian = state.gaussian.learnt(sums, state.rates).fitted_to(Folding.of(context.box), context.spec)
            progress = self._progress(state, gaussian, marks, context)
            # With no success of its own to go by, it looks closer around the best point that is known.
            near_best = state.gaussian._replace(
                mean=Folding.of(context.box).unfolded(context.best_x[None])[0], step=state.gaussian.step / 2
            )
            is_lost = (
                marks.at(jnp.int32(0)).failed | state.progress.best.failed & marks.at(jnp.int32(1)).failed
            ) & ~context.best.failed
            gaussian = select(self._is_blind(state, context), state.gaussian, select(is_lost, near_best, gaussian))
            return gaussian, progress, jnp.int32(0), state.generations + 1

        as_it_is = state.gaussian, state.progress, state.told, state.generations
        complete = state.told == state.rates.size
        gaussian, progress, told, generations = when(complete, next_generation, as_it_is)
        return state._replace(gaussian=gaussian, progress=progress, told=told, generations=generations)

    def _ranked(self, state: CMAState, context: StepContext) -> tuple[Sums, Fitness]:
        """The weighted sums, and the best, the median and the upper quartile. It costs only what the size needs."""
        size, lanes = state.rates.size, min(context.lanes, self.room)
        if self.lanes > _MOST_COMPARED:
            return self._sorted(state)
        filled = jax.tree.map(
            lambda rows: jnp.concatenate([rows, rows[: -self.room % lanes]]), (state.draws, state.fitness)
        )
        everyone = jnp.arange(len(state.draws), dtype=jnp.int32)[None]
        others, marked = state.fitness.map(lambda column: column[None]), jnp.stack([0 * size, size // 2, 3 * size // 4])

        def add(block: Array, totals: tuple[Sums, Fitness]) -> tuple[Sums, Fitness]:
            draws, fitness = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, block * lanes, lanes), filled)
            own, numbers = fitness.map(lambda column: column[:, None]), block * lanes + context.lane_numbers[:lanes]
            ahead = jnp.where(everyone < numbers[:, None], ~own.beats(others), others.beats(own)) & (everyone < size)
            ranks = jnp.where(numbers < size, jnp.sum(ahead, axis=1, dtype=jnp.int32), size)
            weights = jnp.where(numbers < size, state.rates.weights(ranks), 0).astype(draws.dtype)
            found = fitness.map(
                lambda column: jnp.min(jnp.where(ranks[None] == marked[:, None], column[None], jnp.inf), axis=1)
            )
            sums = jax.tree.map(jnp.add, totals[0], state.gaussian.sums(draws, weights))
            return sums, jax.tree.map(jnp.minimum, totals[1], found)

        gaussian = state.gaussian
        nothing = Sums(0 * gaussian.mean, 0 * gaussian.factor, 0 * gaussian.mean), context.spec.worst(3)
        nothing = varying_like(lambda: size > 0, nothing)
        if len(state.draws) == lanes:
            return add(jnp.int32(0), nothing)
        return in_blocks(-(-size // lanes), add, nothing, all_at_once=lambda: self._sorted(state))

    def _sorted(self, state: CMAState) -> tuple[Sums, Fitness]:
        """Rank by sorting, for a large population, where comparing all pairs takes too long."""
        size, ranks = state.rates.size, jnp.arange(self.room, dtype=jnp.int32)
        order = state.fitness.order(ranks < size, state.fitness.best(ranks < size))
        weights = jnp.where(ranks < size, state.rates.weights(ranks), 0).astype(state.draws.dtype)
        marked = take(order, jnp.stack([0 * size, size // 2, 3 * size // 4]))
        return state.gaussian.sums(take(state.draws, order), weights), state.fitness.at(marked)

    def _progress(self, state: CMAState, gaussian: Gaussian, marks: Fitness, context: StepContext) -> Progress:
        best, median, quartile = (marks.map(lambda column, i=i: column[i]) for i in range(3))
        progress = state.progress.after(
            best, median, _PATIENCE + 30 * context.spec.dim // state.rates.size + context.spec.dim
        )
        progress = progress.or_settled(best, quartile, gaussian.age > 5, context)
        resolution = jnp.finfo(gaussian.mean.dtype).eps * jnp.abs(gaussian.mean)
        is_point = jnp.all(gaussian.deviations <= jnp.maximum(resolution, tiny(resolution.dtype) ** 0.5))
        return progress._replace(is_finished=(progress.is_finished | is_point) & ~self._is_blind(state, context))

    def is_finished(self, state: CMAState, context: StepContext) -> Array:
        return state.progress.is_finished

    def generations(self, state: CMAState) -> Array:
        return state.generations

    def centre(self, state: CMAState, context: StepContext) -> Centre:
        return Centre(Folding.of(context.box).folded(state.gaussian.mean[None])[0], state.gaussian.step)

    def diagnostics(self, state: CMAState, context: StepContext) -> dict[str, Array]:
        """The population is the latest draws, as the distribution now places them, so they have no values."""
        x = Folding.of(context.box).folded(state.gaussian.at(state.draws))
        drawn = jnp.where(state.gaussian.age > 0, state.rates.size, state.told)
        found = describing_population(x, context.spec.worst(self.room), lax.iota(jnp.int32, self.room) < drawn, context)
        return found | {"step_size": state.gaussian.step / 2}

    def describe(self, job: Job) -> list[str]:
        return [
            f"CMA-ES with {self.population} samples" + (", or more later" if self.largest > self.population else "")
        ]

    def needs(self, job: Job) -> Needs:
        return Needs(self.lanes)

    def rounds(self, job: Job) -> tuple[int, ...]:
        return (self.population,)

    def most_steps(self, job: Job, lanes: int) -> int:
        return -(-job.budget // lanes) if self.population % lanes == 0 else super().most_steps(job, lanes)
