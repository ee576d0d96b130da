"""Under noise the best sample is only the luckiest, so the record takes the verdict of the latest audit instead."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree
from jaxde.engine.record import Recorder, Step
from jaxde_kernels.lanes import select


@pytree
class EstimateRecorder(Recorder):
    """Keeps the standard error of the record's value."""

    name = "stderr"

    def start(self, x: Array, worst: Fitness, xp: Any) -> Array:
        return worst.f

    def revised(self, step: Step) -> Step:
        verdict = step.findings["verdict"]
        answer = {"x": step.seen(verdict.x[None])[0], "best": verdict.fitness, "improved_at": verdict.improved_at}
        after = select(step.live > 0, step.after._replace(**answer), step.before)
        no_samples = step.fitness.map(lambda column: jnp.full_like(column, jnp.inf))
        return step._replace(before=step.before._replace(x=after.x, best=after.best), after=after, fitness=no_samples)

    def tell(self, own: Array, step: Step) -> Array:
        return jnp.where(step.live > 0, step.findings["verdict"].stderr, own)
