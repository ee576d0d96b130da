"""Fitting restarts and local searches in between a method's generations."""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Algorithm, Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.sizes import Sizes
from jaxde.operators.detour import Detour
from jaxde_kernels.lanes import when


class State(NamedTuple):
    main: Any
    detours: tuple[Any, ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithDetours(Algorithm[Any, Any]):
    """Goes before a method with a `population` in its state. Detours that are due run in their order."""

    detours: ClassVar[tuple[Detour, ...]] = ()

    def init(self, sizes: Sizes, box: Box, worst: Fitness) -> State:
        main = super().init(sizes, box, worst)  # type: ignore[safe-super]
        return State(main, tuple(detour.init(sizes, box, worst) for detour in self.detours))

    def kept(self, state: State) -> tuple[Array, ...]:
        theirs = [slots for detour, own, _ in self._turns(state) for slots in detour.kept(own)]
        return (*super().kept(state.main), *theirs)  # type: ignore[safe-super]

    def most_trials(self, sizes: Sizes, dim: int) -> int:
        return max(sizes.first, dim)

    def most_steps(self, sizes: Sizes, generation_steps: int) -> int:
        # A detour shifts the generations against the plan, which can add one of each size.
        shifted = 2 * generation_steps
        return shifted + sum(detour.most_steps(sizes, shifted) for detour in self.detours)

    def _turns(self, state: State) -> list[tuple[Detour, Any, Array]]:
        """Each detour, its state, and how many trials it has in this round."""
        turns, taken = [], jnp.array(False)
        for detour, own in zip(self.detours, state.detours, strict=True):
            turns.append((detour, own, jnp.where(taken, 0, detour.trials(own))))
            taken |= detour.trials(own) > 0
        return turns

    def detour(self, state: State) -> Array:
        return sum((trials for _, _, trials in self._turns(state)), jnp.int32(0))

    def propose(self, state: State, now: Generation, batch: Batch) -> tuple[Array, Any]:
        x, notes = super().propose(state.main, now, batch)  # type: ignore[safe-super]
        for detour, own, trials in self._turns(state):
            x = when(trials > 0, partial(detour.propose, own, state.main.population, now, batch), x)
        return x, notes

    def observe(self, state: State, now: Generation, batch: Batch, notes: Any) -> State:
        batch = dataclasses.replace(batch, live=batch.live & (self.detour(state) == 0))
        return state._replace(main=super().observe(state.main, now, batch, notes))

    def update(self, state: State, now: Generation) -> State:
        def after_generation() -> State:
            main = super(WithDetours, self).update(state.main, now)  # type: ignore[safe-super]
            return State(
                main, tuple(detour.consider(own, main.population, now) for detour, own, _ in self._turns(state))
            )

        main, owns = when(self.detour(state) == 0, after_generation, state)
        population, concluded = main.population, []
        for (detour, _, trials), own in zip(self._turns(state), owns, strict=True):
            own, population = when(trials > 0, partial(detour.conclude, own, population, now), (own, population))
            concluded.append(own)
        return State(main._replace(population=population), tuple(concluded))
