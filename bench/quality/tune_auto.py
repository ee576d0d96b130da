"""What each phase of the default is worth, on generated problems: none of those that it is reported on.

Usage: python -m bench.quality.tune_auto DIM EVALUATIONS_PER_VARIABLE
"""

import dataclasses
import sys
from typing import Any

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.stats import ortho_group

import jaxde
from bench.quality import landscapes
from bench.quality.cec import pairs_won
from bench.studies import final_values
from bench.wide.cec import FUNCTIONS, SOLVED
from jaxde.api.search import Search
from jaxde.problems import formulas
from jaxde.recipes.auto import Auto
from jaxde.stages.spec import Job
from jaxde.stages.stage import Stage

TARGETS, INSTANCES, RUNS = np.logspace(2, -8, 51), 5, 40


@dataclasses.dataclass(frozen=True, kw_only=True)
class Without(Auto):
    phase: int

    def recipe(self, job: Job) -> Stage:
        whole = super().recipe(job)
        return dataclasses.replace(whole, table=np.vstack([np.delete(whole.table, self.phase, 0), whole.table[-1:]]))


def in_blocks(k: int, dim: int) -> Any:
    """A generated CEC function whose variables interact only within groups, as they do in many applications."""
    problem, random = jaxde.problems.cec2017(k, dim, instance=1), np.random.default_rng(k)

    def matrix(formula: Any) -> np.ndarray:
        thirds = [len(third) for third in np.array_split(range(dim), 3)]
        sizes = formulas.group_sizes(formula, dim) if isinstance(formula, tuple) else thirds
        blocks = [ortho_group.rvs(size, random_state=random) * random.uniform(1, 2, size) for size in sizes]
        return block_diag(*blocks)[:, random.permutation(dim)]

    return dataclasses.replace(problem, _matrices=np.stack([matrix(part.formula) for part in formulas.components(k)]))


def share_of_targets(method: Auto, dim: int, budget: int) -> float:
    instances = [landscapes.instance(kind, dim, i) for kind in landscapes.KINDS for i in range(INSTANCES)]
    settings = {"algorithm": method, "max_evals": budget}
    errors = [
        jaxde.minimize(
            landscapes.landscape, [-5.0] * dim, 5, args=(it,), key=key, target=it.offset + SOLVED, **settings
        ).fun
        - it.offset
        for key, it in enumerate(instances)
    ]
    return float(np.mean(np.array(errors)[:, None] <= TARGETS))


def main(dim: int = 10, per_variable: int = 1000) -> None:
    budget = dim * per_variable
    chain = Search(np.sum, [0.0] * dim, 1, max_evals=budget).plan.stage
    problems = [in_blocks(k, dim) for k in FUNCTIONS]
    whole = final_values(problems, max_evals=budget, runs=RUNS, target=SOLVED, key=1)
    print(f"whole: {share_of_targets(Auto(), dim, budget):.1%} of the landscapes' targets")
    for number, phase in enumerate(chain.phases):
        method, name = Without(phase=number), type(chain.stages[phase.stage]).__name__
        won = pairs_won(final_values(problems, algorithm=method, max_evals=budget, runs=RUNS, target=SOLVED), whole)
        share = share_of_targets(method, dim, budget)
        print(f"without {number}, {name}: {share:.1%}; CEC pairs won:", np.round(won, 2), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
