"""A moment of a run made by hand, for stages to act on, and a way to run any stage."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxde.stages.stage import Now, Recipe
from jaxde.stages.task import Task


def moment(box, lanes):
    kind = np.dtype(float)
    task = Task((False,) * box.dim, 10_000, 0, kind, kind, 0, 0, lockstep=False)
    counts = jnp.int32(0), jnp.int32(task.budget), jnp.array(True)
    best = task.worst(), box.lower, counts[0]
    return Now(task, lanes, box, jnp.zeros((0, box.dim)), *jnp.uint32([[1, 2], [3, 4]]), *counts, *best, box.lower)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Just(Recipe):
    """`algorithm=Just(stage=...)` runs that stage."""

    stage: object

    def recipe(self, task):
        return self.stage
