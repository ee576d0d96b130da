"""A new recorder or rule for stopping is a class of its own, and works with every driver, runs and checkpoints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.api.search import Search
from jaxde.core.pytree import pytree
from jaxde.engine.record import Recorder
from jaxde.stages.rules import Rule
from tests.support import LOWER, UPPER, host_sphere


@pytree
class Failures(Recorder):
    name = "failures"

    def start(self, x, worst, xp):
        return xp.zeros((), np.int32)

    def tell(self, own, step):
        is_live = jnp.arange(len(step.x)) < step.live
        return own + jnp.sum(is_live & step.fitness.failed, dtype=jnp.int32)


@pytree
class TooManyFailures(Rule):
    status = jaxde.Status.PATIENCE

    most: int

    def is_met(self, own, now):
        return now.recorded["failures"] > self.most


def fragile(x, xp=jnp):
    return xp.where(x[0] > 0.3, np.nan, host_sphere(x))


def search(fun=fragile, most=10**6, **settings):
    parts = {"recorders": (lambda _: Failures(),), "rules": (TooManyFailures(np.int32(most)),)}
    return Search(fun, LOWER, UPPER, algorithm="de", max_evals=600, runs=2, keep_points=True, **parts, **settings)


def failed(result):
    return np.sum(
        (result.points.x[..., 0] > 0.3) & (np.arange(result.points.fun.shape[1])[None] < result.nfev[:, None]), 1
    )


WAYS = {
    "stepped": lambda **settings: search(**settings).run(),
    "on the host": lambda **settings: search(jaxde.on_host(lambda x: float(fragile(x, np))), **settings).run(),
    "inside jit": lambda **settings: jax.jit(lambda: search(**settings).in_callers_program())(),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_recorder_makes_a_field_of_the_result_and_a_rule_can_stop_by_it(way):
    result = WAYS[way](most=25)
    assert np.array_equal(result.failures, failed(result)) and "failures" in dir(result)
    assert np.all((result.failures > 25) & (result.failures <= 55) & (result.status == jaxde.Status.PATIENCE))
    assert result.best().failures.shape == ()


def test_a_recorder_goes_on_from_a_checkpoint(tmp_path):
    path = tmp_path / "runs.npz"
    begun = search(is_saved=True).run(checkpoint=path, callback=lambda so_far: so_far.nfev.min() >= 200)
    result = search(is_saved=True).run(checkpoint=path)
    assert np.array_equal(result.failures, failed(result)) and np.all(result.failures > begun.failures)


def test_a_field_that_no_recorder_makes_is_an_error():
    with pytest.raises(AttributeError, match="no field 'failure'"):
        _ = search().run().failure
