"""A generation made by hand, for operators to act on."""

import jax.numpy as jnp
import numpy as np

from jaxde.core.algorithm import Generation
from jaxde.core.box import Box
from jaxde.core.fitness import Fitness
from jaxde.core.pool import Pool
from jaxde_kernels.bits import Stream


def slots(*numbers):
    return jnp.array(numbers, jnp.int32)


def scene(
    values=(np.inf, 1, 2, 3),
    points=None,
    size=3,
    next_size=None,
    progress=0.0,
    first=False,
    trials=None,
    dim=4,
    violations=None,
    level=None,
):
    """Slot i has the i-th value. The box is [−100, 100]^dim."""
    values = jnp.array(values, float)
    points = jnp.zeros((len(values), dim)) if points is None else jnp.array(points, float)
    bound = jnp.full(points.shape[1], 100.0)
    return Generation(
        box=Box(-bound, bound),
        pool=Pool(points, Fitness(values, None if violations is None else jnp.array(violations, float))),
        random=Stream(jnp.array([1, 2], jnp.uint32)),
        best=Fitness(values.min()),
        trials=jnp.zeros(size, jnp.int32) if trials is None else trials,
        room=size if trials is None else len(trials),
        size=jnp.int32(size),
        progress=jnp.float32(progress),
        first=jnp.array(first),
        next_size=jnp.int32(next_size or size),
        next_progress=jnp.float32(progress),
        level=level,
        next_level=level,
    )
