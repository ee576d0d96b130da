"""Active CMA-ES with restarts."""

import dataclasses
from typing import Any

from jaxde.stages.chain import Leg, chain, given
from jaxde.stages.cma.rates import default_population
from jaxde.stages.cma.strategy import Strategy
from jaxde.stages.samples import anywhere
from jaxde.stages.stage import Recipe, Stage
from jaxde.stages.task import Task

_MOST_DOUBLINGS, _FEWEST_GENERATIONS = 7, 100
_SPREAD = 0.3  # of half a side


@dataclasses.dataclass(frozen=True, kw_only=True)
class CMAES(Recipe):
    """Hansen's CMA-ES, with negative weights, and with twice the population at each restart (Auger and Hansen 2005)."""

    def recipe(self, task: Task) -> Stage[Any]:
        first = self.population or default_population(task.dim)
        doublings = min(max(task.budget // (_FEWEST_GENERATIONS * first), 1).bit_length() - 1, _MOST_DOUBLINGS)
        strategy = Strategy(_SPREAD, first, largest=first << doublings)
        return chain(given(task), strategy, Leg(strategy, anywhere, repeats=True))
