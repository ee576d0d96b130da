"""Active CMA-ES with restarts."""

import dataclasses
from typing import Any, ClassVar

from jaxde.stages.chain import Phase, chain, given_points
from jaxde.stages.cma.rates import default_population
from jaxde.stages.cma.strategy import CMAStage
from jaxde.stages.samples import anywhere
from jaxde.stages.spec import Job
from jaxde.stages.stage import Recipe, Stage

_MOST_DOUBLINGS, _FEWEST_GENERATIONS = 7, 100
_SPREAD = 0.3  # of half a side


@dataclasses.dataclass(frozen=True, kw_only=True)
class CMAES(Recipe):
    """Hansen's CMA-ES, with negative weights, and with twice the population at each restart (Auger and Hansen 2005)."""

    takes_labels: ClassVar[bool] = False

    def recipe(self, job: Job) -> Stage[Any]:
        first = self.population or default_population(job.dim)

        def largest(budget: int) -> int:
            return first << min(max(budget // (_FEWEST_GENERATIONS * first), 1).bit_length() - 1, _MOST_DOUBLINGS)

        strategy = CMAStage(first, largest(job.budget), _SPREAD, lanes=first, room=largest(job.capacity))
        return chain(given_points(job), strategy, Phase(strategy, anywhere, repeats=True, remark="from a random point"))
