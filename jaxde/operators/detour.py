"""Rare phases that spend evaluations between two generations: restarts and local searches."""

import abc
from typing import Generic, TypeVar

from jax import Array

from jaxde.core.algorithm import Batch, Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.sizes import Sizes
from jaxde.operators.population import Population

State = TypeVar("State")


class Detour(abc.ABC, Generic[State]):
    """Asks for rounds of trials. Under `vmap`, its work is done only while some run is on it."""

    @abc.abstractmethod
    def init(self, sizes: Sizes, box: Box, worst: Fitness) -> State: ...

    def kept(self, state: State) -> tuple[Array, ...]:
        return ()

    @abc.abstractmethod
    def most_steps(self, sizes: Sizes, generation_steps: int) -> int:
        """A bound on its batches over a run, given how many the generations take."""

    @abc.abstractmethod
    def consider(self, state: State, population: Population, now: Generation) -> State:
        """After each generation: whether to set out."""

    @abc.abstractmethod
    def trials(self, state: State) -> Array:
        """How many trials its next round has; 0 while it rests."""

    @abc.abstractmethod
    def propose(self, state: State, population: Population, now: Generation, batch: Batch) -> Array: ...

    @abc.abstractmethod
    def conclude(self, state: State, population: Population, now: Generation) -> tuple[State, Population]:
        """Take in a round's results."""
