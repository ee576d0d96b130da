"""A moment of a run made by hand, for stages to act on, and a way to run any stage."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxde.core.space import Space
from jaxde.core.value import Form
from jaxde.stages.spec import ProblemSpec
from jaxde.stages.stage import Recipe, StepContext


def moment(box, lanes):
    kind = np.dtype(float)
    spec = ProblemSpec((False,) * box.dim, 0, kind, kind, Form(), lockstep=False, batch=None)
    counts = jnp.int32(0), jnp.int32(10_000), jnp.array(True)
    best = spec.worst(), box.lower, counts[0]
    x0, seeds = jnp.zeros((0, box.dim)), jnp.uint32([[1, 2], [3, 4]])
    return StepContext(spec, lanes, Space(box), box, x0, *seeds, *counts, *best, None, None, {})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Just(Recipe):
    """`algorithm=Just(stage=...)` runs that stage."""

    stage: object

    def recipe(self, job):
        return self.stage
