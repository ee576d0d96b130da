"""Rare stages between two generations of an evolution, which work on its members."""

import abc
import dataclasses
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde.core.fitness import Fitness
from jaxde.core.pool import Pool
from jaxde.core.pytree import pytree
from jaxde.operators.population import Population
from jaxde.stages.evolution import Evolution, Evolving
from jaxde.stages.spec import Job
from jaxde.stages.stage import CLOSING, Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde.stages.turns import proposed_if, told_if
from jaxde_kernels.lanes import once, when
from jaxde_kernels.masked import put

State = TypeVar("State")
_DECIDING = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Between(StepContext):
    """The run as a detour sees it, with the generation that comes next."""

    population: Population
    upcoming: Generation
    generation_number: Array


class Newcomers(NamedTuple):
    """Points that take the places of the members at these ranks, where marked."""

    ranks: Array
    points: Array
    fitness: Fitness
    where: Array


class Detour(Stage[State]):
    """A stage that decides for itself when to begin, and whose finds join the population. Its context is `Between`."""

    @abc.abstractmethod
    def is_wanted(self, state: State, now: Between) -> Array: ...

    @abc.abstractmethod
    def newcomers(self, before: State, after: State, now: Between, told: EvaluatedBatch) -> Newcomers: ...


class Touring(NamedTuple):
    main: Evolving
    turn: Array
    """Whose turn it is: 0 for the evolution, or else a detour's number from 1."""
    detours: tuple[Any, ...]


@pytree
class WithDetours(Stage[Touring]):
    """After each generation, the detours that are wanted take their turns. The method must have a `population`."""

    main: Evolution
    detours: tuple[Detour[Any], ...]

    def _between(self, main: Evolving, now: StepContext, use: int = _DECIDING) -> Between:
        upcoming, number = self.main.generation(main, now, use), main.clock.generations
        return Between(**vars(now), population=main.method.population, upcoming=upcoming, generation_number=number)

    def init(self, now: StepContext) -> Touring:
        main = self.main.init(now)
        return Touring(main, jnp.int32(0), tuple(detour.init(self._between(main, now)) for detour in self.detours))

    def begin(self, state: Touring, now: StepContext, start: Centre) -> Touring:
        return state._replace(main=self.main.begin(state.main, now, start), turn=jnp.int32(0))

    def ask(self, state: Touring, now: StepContext) -> Proposal:
        asked = self.main.ask(state.main, now)
        notes = [asked.notes]
        for turn, (detour, own) in enumerate(zip(self.detours, state.detours, strict=True), 1):
            asked = proposed_if(
                state.turn == turn, partial(detour.ask, own, self._between(state.main, now)), asked, now
            )
            notes.append(asked.notes)
        return asked._replace(notes=tuple(notes))

    def tell(self, state: Touring, now: StepContext, told: EvaluatedBatch) -> Touring:
        def for_turn(turn: int) -> EvaluatedBatch:
            return told_if(state.turn == turn, told, told.notes[turn])

        main = self.main.tell(state.main, now, for_turn(0))
        is_open = main.clock.generations > state.main.clock.generations

        def tour(touring: Touring) -> Touring:
            main, owns, ends = touring.main, [], jnp.array(False)
            for number, (detour, own) in enumerate(zip(self.detours, touring.detours, strict=True), 1):
                main, own = once(state.turn == number, partial(self._told, detour, now, for_turn(number)), (main, own))
                ends |= (for_turn(number).live > 0) & detour.is_finished(own, self._between(main, now))
                owns.append(own)
            main = self._resumed(main, now, ends)
            turn, is_free = jnp.where(ends, 0, state.turn), (is_open | ends) & (now.spent < now.end)
            for number, detour in enumerate(self.detours, 1):
                between, best = self._between(main, now, _DECIDING + number), main.method.population.slots[0]
                begins = is_free & (number > state.turn) & detour.is_wanted(owns[number - 1], between)
                begin = partial(detour.begin, owns[number - 1], between, Centre.at(main.pool.x(best)))
                owns[number - 1] = when(begins, begin, owns[number - 1])
                turn, is_free = jnp.where(begins, number, turn), is_free & ~begins
            return Touring(main, turn, tuple(owns))

        return once(is_open | (for_turn(0).live < told.live), tour, state._replace(main=main))

    def _told(
        self, detour: Detour[Any], now: StepContext, told: EvaluatedBatch, states: tuple[Evolving, Any]
    ) -> tuple[Evolving, Any]:
        (main, before), between = states, self._between(states[0], now)
        after = detour.tell(before, between, told)
        newcomers = detour.newcomers(before, after, between, told)
        return _joined_by(main, newcomers._replace(where=newcomers.where & (told.live > 0))), after

    def _resumed(self, main: Evolving, now: StepContext, where: Array) -> Evolving:
        population: Population = main.method.population
        ranked = when(where, lambda: population.ranked(self.main.generation(main, now, CLOSING)), population)
        clock = main.clock._replace(began_at=jnp.where(where, now.spent, main.clock.began_at))
        return main._replace(method=main.method._replace(population=ranked), clock=clock)

    def is_finished(self, state: Touring, now: StepContext) -> Array:
        return self.main.is_finished(state.main, now) & (state.turn == 0)

    def describe(self, job: Job) -> list[str]:
        return [f"{self.main.describe(job)[0]}, with its local searches between generations"]

    def reporting(self, state: Touring) -> list[tuple[Stage[Any], Any]]:
        return [(self.main, state.main)]

    def needs(self, job: Job) -> Needs:
        return self.main.needs(job)._replace(kinds=1 + len(self.detours))

    def usual_steps(self, job: Job, lanes: int) -> int:
        return self.main.usual_steps(job, lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        # A detour shifts the generations against the plan, which can add one of each size. It may also be as long.
        return 4 * self.main.most_steps(job, lanes) + sum(detour.most_steps(job, lanes) for detour in self.detours)


def _joined_by(main: Evolving, newcomers: Newcomers) -> Evolving:
    """No other set shares a member's slot, so a newcomer is written over it."""
    population: Population = main.method.population
    slots, rows = population.at(newcomers.ranks), Pool(newcomers.points, newcomers.fitness)
    where = newcomers.where & (slots != 0)
    pool = jax.tree.map(lambda old, new: put(old, slots, new, where), main.pool, rows)
    return main._replace(pool=pool, method=main.method._replace(population=population.renewed(newcomers.ranks, where)))


def with_detours(main: Evolution, *detours: Detour[Any] | None) -> WithDetours:
    """Add detours to an evolution. None stands for a detour that is left out."""
    return WithDetours(main, tuple(detour for detour in detours if detour is not None))
