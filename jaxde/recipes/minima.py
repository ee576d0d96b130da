"""The recipe for `minima`: the usual search with a part of the budget, and then a search for other minima.

The usual search comes first, as descents alone may well miss the best minimum.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxde.core.checks import LARGEST_COUNT
from jaxde.recipes import tuning
from jaxde.stages.chain import Phase, chain
from jaxde.stages.descent.differences import Descent
from jaxde.stages.descent.gradients import GradientDescent, usual_length
from jaxde.stages.minima.search import MinimaSearch
from jaxde.stages.spec import Job
from jaxde.stages.stage import Stage

_USUAL_SHARE, _SURVEY_SHARE, _MOST_SURVEY_COORDINATES = 0.1, 0.2, 2**15
_FIRST_STEP = 0.06  # in half sides: short, so that a descent stays in its basin


def then_other_minima(usual: Callable[[Job], Stage[Any]], job: Job) -> Stage[Any]:
    def first_part(budget: int) -> int:
        return max(int(_USUAL_SHARE * budget), job.given, 1)

    def samples(budget: int) -> int:
        return max(min(int(_SURVEY_SHARE * budget), _MOST_SURVEY_COORDINATES // job.dim), 1)

    first = dataclasses.replace(job, budget=first_part(job.budget), capacity=first_part(job.capacity))
    descent = GradientDescent(job.jacobian_cost, _FIRST_STEP) if job.jacobian_cost else None
    longest = usual_length(job.dim) * (1 if descent else job.dim + 2)
    patience = min(
        job.patience or LARGEST_COUNT, tuning.MOST_FRUITLESS * job.dim if job.has_tolerance else LARGEST_COUNT
    )
    inner = descent or Descent(1, _FIRST_STEP, tuning.HOPELESS)
    others = MinimaSearch(inner, longest, patience, samples(job.budget), room=samples(job.capacity))
    return chain(Phase(usual(first), reserve=job.budget - first.budget), others)
