"""Choosing the width of a batch for a timed search, from how the objective's time grows with it."""

import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.space import Space
from jaxde.drivers.placement import default_device
from jaxde.drivers.programs import program_for
from jaxde.objective.traced import Objective
from jaxde.stages.spec import Job
from jaxde_kernels.bits import Stream

_WIDTHS = (8, 64, 512, 4096, 32_768)
_FEWEST_ROUNDS, _ROUNDS_TO_TIME_TWICE = 15, 100
# On BBOB, 16 times the width is worth four times the rounds with 5 variables, and more with 20.
_WORTH_OF_WIDTH = 0.6
_NARROW_FILLS = 0.7  # the usual recipe leaves lanes idle, even of 8
_OWN_SECONDS_OF_A_ROUND = 2e-4


def _evaluate_at_random(objective: Objective, space: Space, *, count: int) -> Array:
    """Evaluate different points, as a solver with adaptive steps takes as long as its slowest lane."""
    x = space.at(Stream(jnp.zeros(2, np.uint32)).uniform(count, space.box.dim, dtype=objective.layout.dtype))
    return objective.on_rows(x).parts if objective.jacobian is None else objective.jacobians_on_rows(x)[1]


class Stopwatch:
    """Times the objective on batches of random points, for a search of this many `seconds`."""

    def __init__(self, objective: Objective, space: Space, seconds: float) -> None:
        self._inputs, self._seconds = jax.device_put((objective, space), default_device()), seconds
        self.spent, self.has_called_host = 0.0, False

    def __call__(self, count: int) -> float:
        """The seconds for this many points, or inf if they do not fit or are not to be timed."""
        program = program_for(_evaluate_at_random, self._inputs, evaluates=True, count=count)
        try:
            program.wait()
        except MemoryError:
            return math.inf
        times: list[float] = []  # a first run is slow, so a quick one is repeated
        while not times or len(times) < 2 and times[0] * _ROUNDS_TO_TIME_TWICE < self._seconds:
            began = time.perf_counter()
            jax.block_until_ready(program(*self._inputs))
            times.append(time.perf_counter() - began)
        self.spent += sum(times)
        # These points do not count, and a host's are too dear to spend on timing.
        self.has_called_host |= program.may_have_called_back
        return math.inf if self.has_called_host else min(times)


def best_width(seconds_for: Callable[[int], float], job: Job, seconds: float, runs: int, own: float) -> int | None:
    """The width for `runs` that advance together for this many seconds, or None if the usual narrow batches are best.

    A round is taken to be worth a power of its width. The optimiser takes `own` seconds for each coordinate of a batch.
    """
    best, best_worth, last_round = None, 0.0, None
    for width in (width for width in _WIDTHS if width <= min(job.most_rows // runs, job.budget // _FEWEST_ROUNDS)):
        a_round = seconds_for(width * runs) + _OWN_SECONDS_OF_A_ROUND + own * width * job.dim
        worth = width**_WORTH_OF_WIDTH / a_round * (_NARROW_FILLS if width == _WIDTHS[0] else 1)
        if worth < best_worth or a_round * _FEWEST_ROUNDS > seconds:
            break
        best, best_worth = width, worth
        if seconds / a_round * width * max(job.jacobian_cost, 1) >= job.budget:  # the budget ends before the time
            break
        if last_round and a_round**2 / last_round * _FEWEST_ROUNDS > seconds:  # timing the next would be wasted
            break
        last_round = a_round
    return None if best == _WIDTHS[0] else best
