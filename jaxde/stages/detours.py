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
from jaxde.stages.evolution import Evolution, EvolutionState
from jaxde.stages.spec import Job
from jaxde.stages.stage import CLOSING, Centre, EvaluatedBatch, Needs, Proposal, Stage, StepContext
from jaxde.stages.turns import proposed_if, told_if
from jaxde_kernels.lanes import once, when
from jaxde_kernels.masked import put

State = TypeVar("State")
_DECIDING = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class DetourContext(StepContext):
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
    """A stage that decides when to begin, and whose finds join the population. It gets a `DetourContext`."""

    @abc.abstractmethod
    def is_wanted(self, state: State, context: DetourContext) -> Array: ...

    @abc.abstractmethod
    def newcomers(self, before: State, after: State, context: DetourContext, told: EvaluatedBatch) -> Newcomers: ...


class DetoursState(NamedTuple):
    main: EvolutionState
    turn: Array
    """Whose turn it is: 0 for the evolution, or else a detour's number from 1."""
    detours: tuple[Any, ...]


@pytree
class WithDetours(Stage[DetoursState]):
    """After each generation, the detours that are wanted take their turns. The method must have a `population`."""

    main: Evolution
    detours: tuple[Detour[Any], ...]

    def _between(self, main: EvolutionState, context: StepContext, use: int = _DECIDING) -> DetourContext:
        upcoming, number = self.main.generation(main, context, use), main.clock.generations
        return DetourContext(
            **vars(context), population=main.method.population, upcoming=upcoming, generation_number=number
        )

    def init(self, context: StepContext) -> DetoursState:
        main = self.main.init(context)
        return DetoursState(
            main, jnp.int32(0), tuple(detour.init(self._between(main, context)) for detour in self.detours)
        )

    def begin(self, state: DetoursState, context: StepContext, start: Centre) -> DetoursState:
        return state._replace(main=self.main.begin(state.main, context, start), turn=jnp.int32(0))

    def ask(self, state: DetoursState, context: StepContext) -> Proposal:
        asked = self.main.ask(state.main, context)
        notes = [asked.notes]
        for turn, (detour, own) in enumerate(zip(self.detours, state.detours, strict=True), 1):
            asked = proposed_if(
                state.turn == turn, partial(detour.ask, own, self._between(state.main, context)), asked, context
            )
            notes.append(asked.notes)
        return asked._replace(notes=tuple(notes))

    def tell(self, state: DetoursState, context: StepContext, told: EvaluatedBatch) -> DetoursState:
        def for_turn(turn: int) -> EvaluatedBatch:
            return told_if(state.turn == turn, told, told.notes[turn])

        main = self.main.tell(state.main, context, for_turn(0))
        is_open = main.clock.generations > state.main.clock.generations

        def tour(own_state: DetoursState) -> DetoursState:
            main, owns, ends = own_state.main, [], jnp.array(False)
            for number, (detour, own) in enumerate(zip(self.detours, own_state.detours, strict=True), 1):
                main, own = once(
                    state.turn == number, partial(self._told, detour, context, for_turn(number)), (main, own)
                )
                ends |= (for_turn(number).live > 0) & detour.is_finished(own, self._between(main, context))
                owns.append(own)
            main = self._resumed(main, context, ends)
            turn, is_free = jnp.where(ends, 0, state.turn), (is_open | ends) & (context.spent < context.end)
            for number, detour in enumerate(self.detours, 1):
                between, best = self._between(main, context, _DECIDING + number), main.method.population.slots[0]
                begins = is_free & (number > state.turn) & detour.is_wanted(owns[number - 1], between)
                begin = partial(detour.begin, owns[number - 1], between, Centre.at(main.pool.x(best)))
                owns[number - 1] = when(begins, begin, owns[number - 1])
                turn, is_free = jnp.where(begins, number, turn), is_free & ~begins
            return DetoursState(main, turn, tuple(owns))

        return once(is_open | (for_turn(0).live < told.live), tour, state._replace(main=main))

    def _told(
        self, detour: Detour[Any], context: StepContext, told: EvaluatedBatch, states: tuple[EvolutionState, Any]
    ) -> tuple[EvolutionState, Any]:
        (main, before), between = states, self._between(states[0], context)
        after = detour.tell(before, between, told)
        newcomers = detour.newcomers(before, after, between, told)
        return _joined_by(main, newcomers._replace(where=newcomers.where & (told.live > 0))), after

    def _resumed(self, main: EvolutionState, context: StepContext, where: Array) -> EvolutionState:
        population: Population = main.method.population
        ranked = when(where, lambda: population.ranked(self.main.generation(main, context, CLOSING)), population)
        clock = main.clock._replace(began_at=jnp.where(where, context.spent, main.clock.began_at))
        return main._replace(method=main.method._replace(population=ranked), clock=clock)

    def is_finished(self, state: DetoursState, context: StepContext) -> Array:
        return self.main.is_finished(state.main, context) & (state.turn == 0)

    def describe(self, job: Job) -> list[str]:
        return [f"{self.main.describe(job)[0]}, with its local searches between generations"]

    def reporting(self, state: DetoursState) -> list[tuple[Stage[Any], Any]]:
        return [(self.main, state.main)]

    def needs(self, job: Job) -> Needs:
        return self.main.needs(job)._replace(kinds=1 + len(self.detours))

    def usual_steps(self, job: Job, lanes: int) -> int:
        return self.main.usual_steps(job, lanes)

    def most_steps(self, job: Job, lanes: int) -> int:
        # A detour shifts the generations against the plan, which can add one of each size. It may also be as long.
        return 4 * self.main.most_steps(job, lanes) + sum(detour.most_steps(job, lanes) for detour in self.detours)


def _joined_by(main: EvolutionState, newcomers: Newcomers) -> EvolutionState:
    """No other set shares a member's slot, so a newcomer is written over it."""
    population: Population = main.method.population
    slots, rows = population.at(newcomers.ranks), Pool(newcomers.points, newcomers.fitness)
    where = newcomers.where & (slots != 0)
    pool = jax.tree.map(lambda old, new: put(old, slots, new, where), main.pool, rows)
    return main._replace(pool=pool, method=main.method._replace(population=population.renewed(newcomers.ranks, where)))


def with_detours(main: Evolution, *detours: Detour[Any] | None) -> WithDetours:
    """Add detours to an evolution. None stands for a detour that is left out."""
    return WithDetours(main, tuple(detour for detour in detours if detour is not None))
