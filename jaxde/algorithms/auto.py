"""The default."""

import dataclasses
import math
from typing import Any

from jaxde.algorithms.rde import RDE
from jaxde.core.sizes import Sizes
from jaxde.operators import epsilon
from jaxde.stages.combinators import Balanced, Restarting
from jaxde.stages.evolution import Settling
from jaxde.stages.stage import Recipe, Stage, Task


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Recipe):
    """Chooses from the dimension, the budget and the constraints."""

    def recipe(self, task: Task) -> Stage[Any]:
        # The papers' 18·D members suit 10,000·D evaluations. With fewer, they leave too few generations.
        members = 10 + min(0.2 * math.sqrt(task.dim * task.budget), task.budget / 25, 60 * task.dim)
        sizes = Sizes(max(round(members), task.given), 8, task.budget)
        evolution = Restarting(Settling(RDE(), sizes, epsilon.capped))
        return Balanced(evolution, sizes.first) if task.constraints else evolution
