import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench.quality.noise import noisy, sphere
from jaxde import Status
from jaxde.core.fitness import Fitness
from jaxde.stages.noise.statistics import Estimate
from tests.support import LOWER, UPPER, spy, wide


def search(algorithm, noise="normal", is_chaotic=True, **settings):
    settings = {"algorithm": algorithm, "max_evals": 3000, "runs": 200} | settings
    return jaxde.minimize(noisy, LOWER, UPPER, args=(noise, is_chaotic), stochastic=True, **settings)


def assert_honest(result):
    errors = np.asarray((result.fun - sphere(result.x)) / result.stderr)
    assert np.mean(np.abs(errors) <= 2) >= 0.9 and abs(errors.mean()) < 0.3 and 0.8 < errors.std() < 1.3


@pytest.mark.parametrize(("algorithm", "noise"), [("auto", "normal"), ("de", "skewed")])
def test_the_value_is_unbiased_and_its_error_is_true(algorithm, noise):
    result = search(algorithm, noise, history=10)
    assert_honest(result)
    assert (result.nfev == 3000).all() and (result.status == Status.MAX_EVALS).all()
    assert np.median(sphere(result.x)) < 0.02 and (result.history.fun[:, -1] == result.fun).all()
    assert np.mean(result.history.fun[:, 4]) > 0  # the luckiest samples are near −0.3


@pytest.mark.wide
@pytest.mark.parametrize("algorithm", ["auto", *jaxde.ALGORITHMS])
def test_every_algorithm_is_honest_in_lockstep_and_float32(algorithm, lockstep, float32):
    result = search(algorithm, max_evals=1500, runs=300)
    assert_honest(result)
    assert (result.nfev == 1500).all()


@pytest.mark.wide
def test_more_budget_buys_a_better_point():
    little, much = (np.median(sphere(search("auto", max_evals=n, runs=15).x)) for n in (3000, 300_000))
    assert much < little / 6


def test_a_lucky_sample_does_not_reach_the_target():
    beyond, within = (search("de", target=target) for target in (-0.15, 0.2))
    assert np.mean(beyond.status == Status.TARGET) == 0
    assert (within.status == Status.TARGET).all() and (within.fun <= 0.2).all() and np.median(within.nfev) < 1000
    assert_honest(within)


def test_patience_ends_with_an_estimate():
    result = search("de", patience=300, max_evals=30_000)
    assert (result.status == Status.PATIENCE).all() and result.nfev.max() < 10_000
    assert_honest(result)


@pytest.mark.parametrize("budget", [1, wide(2), 20])
def test_a_tiny_budget_is_kept(budget):
    result = search("de", max_evals=budget, runs=None)
    assert result.nfev == budget and result.success and np.isfinite(result.stderr) == (budget == 20)


@pytest.mark.wide
def test_constraints_integers_and_failures():
    def fun(x, key):
        noise, fate = jax.random.normal(key, (2,))
        return jaxde.Constrained(jnp.where(fate > 1.5, jnp.nan, sphere(x) + 0.1 * noise), 0.5 - x[1])

    result = jaxde.minimize(fun, [-3, -1, -1], 3, integer=[True, False, False], stochastic=True, runs=8)
    assert result.feasible.all() and np.allclose(result.x, np.array([[0, 0.5, 0.3]]), atol=0.05)
    assert (result.x[:, 0] == 0).all() and (np.abs(result.fun - sphere(result.x)) < 4 * result.stderr).all()


def test_without_noise_there_is_no_stderr():
    assert spy.minimize(lambda x: x.sum(-1), algorithm="de").stderr is None


def test_estimates_join_as_their_samples_would():
    samples = 1e200 * np.random.default_rng(0).normal(5, 1, 12)
    samples[3] = np.inf
    first, second = (
        Estimate.of(Fitness(jnp.array(samples)), jnp.array(half)) for half in (np.arange(12) < 5, np.arange(12) >= 5)
    )
    whole, sound = first.joined(second), np.delete(samples, 3) / 1e200
    np.testing.assert_allclose(
        [whole.mean.f, whole.stderr], 1e200 * np.array([sound.mean(), sound.std(ddof=1) / 11**0.5])
    )
