"""Stages that put a wide batch to use."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.pytree import pytree, static
from jaxde.stages.spec import Job
from jaxde.stages.stage import FILLING, Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde.stages.turns import with_fields_of
from jaxde.stages.wrappers import Nested, StageWrapper
from jaxde_kernels.masked import take

_RANGE_OF_HOPS = 12  # in natural logarithms


@pytree
class Filled(StageWrapper):
    """The lanes that its stage leaves idle try hops from the best point, of any length."""

    def ask(self, state: Nested, now: StepContext) -> Proposal:
        asked, random, kind = super().ask(state, now), now.random(FILLING), now.spec.dtype
        shares, lengths = random.uniform(now.lanes, now.spec.dim, dtype=kind), random.uniform(now.lanes, 1, dtype=kind)
        hops = now.best_x[None] + jnp.exp(-_RANGE_OF_HOPS * lengths) * (2 * shares - 1) * now.box.half_width
        hops = jnp.where(now.best.failed, now.box.at(shares), hops)
        fills = asked.live > 0 if asked.wants_jacobian is None else (asked.live > 0) & ~asked.wants_jacobian
        return asked._replace(
            points=jnp.where((now.lane_numbers < asked.live)[:, None], asked.points, hops),
            live=jnp.where(fills, jnp.minimum(now.lanes, now.room), asked.live),
            notes=(asked.notes, asked.live),
        )

    def tell(self, state: Nested, now: StepContext, told: EvaluatedBatch) -> Nested:
        notes, own = told.notes
        return super().tell(state, now, told._replace(live=jnp.minimum(own, told.live), notes=notes))

    def describe(self, job: Job) -> list[str]:
        return [*super().describe(job), "Spare lanes try random steps from the best point."]

    def usual_steps(self, job: Job, lanes: int) -> int:
        return -(-job.budget // lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        return job.budget if self.needs(job).jacobian_cost else self.usual_steps(job, lanes)


@pytree
class SideBySide(Stage[tuple[Any, ...]]):
    """Two stages in the same batches. They share only the best point, and neither may finish.

    One that wants derivatives has the batch to itself.
    """

    main: Stage[Any]
    side: Stage[Any]
    side_lanes: int = static()

    def _each(self, now: StepContext) -> tuple[tuple[Stage[Any], StepContext], ...]:
        main = dataclasses.replace(now, lanes=now.lanes - self.side_lanes)
        side = dataclasses.replace(now, lanes=self.side_lanes, batch_seed=~now.batch_seed)
        return (self.main, main), (self.side, side)

    def init(self, now: StepContext) -> tuple[Any, ...]:
        return tuple(stage.init(view) for stage, view in self._each(now))

    def begin(self, state: tuple[Any, ...], now: StepContext, start: Centre) -> tuple[Any, ...]:
        return tuple(stage.begin(own, view, start) for (stage, view), own in zip(self._each(now), state, strict=True))

    def ask(self, state: tuple[Any, ...], now: StepContext) -> Proposal:
        main, side = (stage.ask(own, view) for (stage, view), own in zip(self._each(now), state, strict=True))
        main, side = with_fields_of(side, main, now), with_fields_of(main, side, now)
        wants = None
        if main.wants_jacobian is not None and side.wants_jacobian is not None:
            wants = main.wants_jacobian | side.wants_jacobian
            main = main._replace(live=jnp.where(wants & ~main.wants_jacobian, 0, main.live))
            side = side._replace(live=jnp.where(wants & (main.live > 0), 0, side.live))
        lanes = now.lane_numbers
        rows = jnp.where(lanes < main.live, lanes, jnp.minimum(lanes - main.live + len(main.points), now.lanes - 1))
        points, episodes = jax.tree.map(
            lambda *both: take(jnp.concatenate(both), rows), (main.points, main.episodes), (side.points, side.episodes)
        )
        notes = main.notes, side.notes, main.live
        return Proposal(points, jnp.minimum(main.live + side.live, now.room), notes, wants, episodes)

    def tell(self, state: tuple[Any, ...], now: StepContext, told: EvaluatedBatch) -> tuple[Any, ...]:
        *notes, split = told.notes
        spans = (jnp.int32(0), jnp.minimum(split, told.live)), (split, jnp.maximum(told.live - split, 0))
        states = []
        for (stage, view), own, own_notes, (first, live) in zip(self._each(now), state, notes, spans, strict=True):
            points, values, fitness = jax.tree.map(
                partial(take, indices=first + view.lane_numbers), (told.points, told.values, told.fitness)
            )
            states.append(
                stage.tell(own, view, EvaluatedBatch(points, live, own_notes, values, fitness, told.jacobian))
            )
        return tuple(states)

    def generations(self, state: tuple[Any, ...]) -> Array:
        return self.main.generations(state[0])

    def fresh_starts(self, state: tuple[Any, ...]) -> Array:
        return self.main.fresh_starts(state[0])

    def centre(self, state: tuple[Any, ...], now: StepContext) -> Centre:
        return self.main.centre(state[0], now)

    def describe(self, job: Job) -> list[str]:
        main, side = ([f"  {line}" for line in stage.describe(job)] for stage in (self.main, self.side))
        return ["two searches side by side", "In most lanes:", *main, f"In {self.side_lanes} lanes:", *side]

    def needs(self, job: Job) -> Needs:
        main = self.main.needs(job)
        return Needs.of_all([main, self.side.needs(job)])._replace(lanes=main.lanes + self.side_lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        return self.main.most_steps(job, lanes - self.side_lanes)
