"""The grid behind the rule of "auto", on generated CEC instances: none of the problems that it is reported on."""

import dataclasses
import itertools
import sys
from typing import Any

import jax
import numpy as np

import jaxde
from bench.studies import final_values
from jaxde.core.sizes import Sizes
from jaxde.operators import epsilon
from jaxde.stages.combinators import Restarting
from jaxde.stages.evolution import Settling
from jaxde.stages.stage import Recipe, Stage, Task

FUNCTIONS = (1, 3, 4, 5, 6, 7, 9, 10, 12, 14)
TARGETS = np.logspace(4, -8, 61)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Candidate(Recipe):
    name: str

    def recipe(self, task: Task) -> Stage:
        return Restarting(
            Settling(jaxde.ALGORITHMS[self.name](), Sizes(self.population, 8, task.budget), epsilon.capped)
        )


def share_of_targets(method: Any, dim: int, budget: int) -> float:
    problems = [jaxde.problems.cec2017(k, dim, instance=1) for k in FUNCTIONS]
    settings = {"algorithm": method, "max_evals": budget, "runs": 4 if budget > 50_000 else 12, "target": 1e-8}
    return float(np.mean(np.array(final_values(problems, **settings))[..., None] <= TARGETS))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for per_variable, dim, name in itertools.product((100, 1000, 10_000), (4, 16), sys.argv[1:] or ("rde", "rde26")):
        middle = 0.15 * dim**0.75 * per_variable**0.5 + 10
        sizes = [round(k * middle) for k in (0.6, 1.2, 2.4)]
        scores = {
            size: share_of_targets(Candidate(name=name, population=size), dim, per_variable * dim) for size in sizes
        }
        print(f"{per_variable}·D, D = {dim}, {name}:", *(f"{size}: {s:.3f} " for size, s in scores.items()), flush=True)
