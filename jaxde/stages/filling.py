"""Stages that put a wide batch to use."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.stages.combinators import Around, Nested
from jaxde.stages.stage import FILLING, Asked, Centre, Now, Stage, Told
from jaxde.stages.task import Task
from jaxde_kernels.masked import take

_RANGE_OF_HOPS = 12  # in natural logarithms


@dataclasses.dataclass(frozen=True)
class Filled(Around):
    """The lanes that its stage leaves idle try hops from the best point, of any length."""

    def ask(self, state: Nested, now: Now) -> Asked:
        asked, random, kind = super().ask(state, now), now.random(FILLING), now.task.dtype
        shares, lengths = random.uniform(now.lanes, now.task.dim, dtype=kind), random.uniform(now.lanes, 1, dtype=kind)
        hops = now.best_x[None] + jnp.exp(-_RANGE_OF_HOPS * lengths) * (2 * shares - 1) * now.box.half_width
        hops = jnp.where(now.best.failed, now.box.at(shares), hops)
        fills = asked.live > 0 if asked.wants_slopes is None else (asked.live > 0) & ~asked.wants_slopes
        return asked._replace(
            points=jnp.where((now.lane_numbers < asked.live)[:, None], asked.points, hops),
            live=jnp.where(fills, jnp.minimum(now.lanes, now.room), asked.live),
            notes=(asked.notes, asked.live),
        )

    def tell(self, state: Nested, now: Now, told: Told) -> Nested:
        notes, own = told.notes
        return super().tell(state, now, told._replace(live=jnp.minimum(own, told.live), notes=notes))

    def usual_steps(self, task: Task, lanes: int) -> int:
        return -(-task.budget // lanes)

    def most_steps(self, task: Task, lanes: int) -> int:
        return task.budget if self.slopes else self.usual_steps(task, lanes)


@dataclasses.dataclass(frozen=True)
class Beside(Stage[tuple[Any, ...]]):
    """Two stages in the same batches. They share only the best point, and neither may finish."""

    main: Stage[Any]
    side: Stage[Any]
    side_lanes: int

    def _each(self, now: Now) -> tuple[tuple[Stage[Any], Now], ...]:
        main = dataclasses.replace(now, lanes=now.lanes - self.side_lanes)
        side = dataclasses.replace(now, lanes=self.side_lanes, batch_seed=~now.batch_seed)
        return (self.main, main), (self.side, side)

    def init(self, now: Now) -> tuple[Any, ...]:
        return tuple(stage.init(view) for stage, view in self._each(now))

    def begin(self, state: tuple[Any, ...], now: Now) -> tuple[Any, ...]:
        return tuple(stage.begin(own, view) for (stage, view), own in zip(self._each(now), state, strict=True))

    def ask(self, state: tuple[Any, ...], now: Now) -> Asked:
        main, side = (stage.ask(own, view) for (stage, view), own in zip(self._each(now), state, strict=True))
        lanes = now.lane_numbers
        rows = jnp.where(lanes < main.live, lanes, jnp.minimum(lanes - main.live + len(main.points), now.lanes - 1))
        points = take(jnp.concatenate([main.points, side.points]), rows)
        return Asked(points, jnp.minimum(main.live + side.live, now.room), (main.notes, side.notes, main.live))

    def tell(self, state: tuple[Any, ...], now: Now, told: Told) -> tuple[Any, ...]:
        *notes, split = told.notes
        spans = (jnp.int32(0), jnp.minimum(split, told.live)), (split, jnp.maximum(told.live - split, 0))
        states = []
        for (stage, view), own, own_notes, (first, live) in zip(self._each(now), state, notes, spans, strict=True):
            rows = first + view.lane_numbers
            points, values, fitness = jax.tree.map(
                lambda column, rows=rows: take(column, rows), (told.points, told.values, told.fitness)
            )
            states.append(
                stage.close(stage.tell(own, view, Told(points, live, own_notes, values, fitness, None)), view)
            )
        return tuple(states)

    def generations(self, state: tuple[Any, ...]) -> Array:
        return self.main.generations(state[0])

    def centre(self, state: tuple[Any, ...], now: Now) -> Centre:
        return self.main.centre(state[0], now)

    def lanes(self, task: Task) -> int:
        return self.main.lanes(task) + self.side_lanes

    def most_steps(self, task: Task, lanes: int) -> int:
        return self.main.most_steps(task, lanes - self.side_lanes)

    @property
    def kinds(self) -> int:
        return self.main.kinds + self.side.kinds
