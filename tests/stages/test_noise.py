import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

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
@pytest.mark.slow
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


def fenced(x, key, is_chaotic, is_skewed, growth, second, units):
    """Wants x₀ + noise ≤ 0 and x₁ + `second`·noise ≤ 0.1. The first noise has a deviation of 0.1·exp(`growth`·x₀)."""
    place = jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32), dtype=jnp.uint32)
    noise = jax.random.normal(jax.random.fold_in(key, place * is_chaotic), (3,))
    first = jnp.where(is_skewed, -jax.scipy.stats.norm.logcdf(-noise[1]) - 1, noise[1]) * jnp.exp(growth * x[0])
    limits = jnp.stack([x[0] + 0.1 * first, x[1] - 0.1 + second * noise[2]])
    return jaxde.Constrained(sphere(x) + 0.1 * noise[0], units * limits)


def fenced_search(algorithm, budget, is_chaotic=False, is_skewed=False, growth=0, second=0, units=(1, 1)):
    args = np.uint32(is_chaotic), np.array(is_skewed), *map(np.float32, (growth, second, units))
    settings = {"algorithm": algorithm, "max_evals": budget, "runs": 60, "stochastic": True}
    return jaxde.minimize(fenced, LOWER, UPPER, args=args, **settings)


@pytest.mark.usefixtures("float32")
class TestNoisyConstraints:
    @pytest.mark.parametrize(
        ("algorithm", "budget"),
        [
            ("auto", 3000),
            ("de", 3000),
            *(wide(name, budget) for name in ("auto", "de") for budget in (600, 30_000)),
            *(wide(name, 3000) for name in ("rde", "rdex", "rdex-csop", "cma-es", "mlshade-rl", "mbde")),
        ],
    )
    @pytest.mark.parametrize("is_chaotic", [False, True])
    @pytest.mark.slow
    def test_the_answer_keeps_just_far_enough_inside(self, algorithm, budget, is_chaotic):
        result = fenced_search(algorithm, budget, is_chaotic)
        depth, samples = -np.asarray(result.x[:, 0]) / 0.1, max(budget // 16, 64)
        assert result.success.mean() >= 0.9 and (result.nfev == budget).all()
        assert (stats.norm.sf(depth[result.success]) < 0.05).all()
        # At this depth, nine audits in ten find no sample outside.
        has_converged = budget > 1000 and algorithm != "mbde"
        assert 0 < np.median(depth) - stats.norm.isf(0.1 / samples) < (2 if has_converged else 3)

    def test_one_without_noise_gets_no_margin(self):
        result = fenced_search("de", 3000)
        assert (result.x[:, 1] <= 0.1).all() and np.quantile(result.x[:, 1], 0.9) > 0.07
        assert result.success.mean() >= 0.9

    def test_each_has_a_margin_of_its_own_in_any_units(self):
        plain, scaled = (fenced_search("de", 3000, second=0.2, units=each) for each in ((1, 1), (2.0**30, 2.0**-30)))
        depths = np.median((np.array([[0, 0.1]]) - plain.x[:, :2]) / np.array([[0.1, 0.2]]), axis=0)
        assert plain.success.mean() >= 0.9 and ((depths > 3.3) & (depths < 5)).all()
        assert np.mean((plain.x == scaled.x).all(axis=1)) > 0.9

    @pytest.mark.slow
    def test_a_long_tail_gets_a_wider_margin(self):
        result = fenced_search("de", 3000, is_skewed=True)
        assert result.success.mean() >= 0.9 and np.median(-result.x[:, 0] / 0.1) > stats.expon.isf(0.1 / 125) - 1

    def test_the_margin_is_that_of_the_noise_at_the_answer(self):
        result = fenced_search("de", 3000, growth=3)
        x = np.asarray(result.x[:, 0])
        assert result.success.mean() >= 0.9 and 3 < np.median(-x / (0.1 * np.exp(3 * x))) < 6

    @pytest.mark.wide
    def test_an_equality_can_be_met_only_if_its_noise_fits_the_tolerance(self):
        def level(x, key, deviation):
            return jaxde.Constrained(sphere(x), eq=x[0] + deviation * jax.random.normal(key), eq_tol=0.1)

        quiet, loud = (
            jaxde.minimize(level, LOWER, UPPER, args=(np.float32(each),), stochastic=True, max_evals=3000, runs=40)
            for each in (0.01, 0.2)
        )
        assert quiet.success.mean() >= 0.9 and 0.04 < np.median(quiet.x[:, 0]) < 0.07
        assert not loud.success.any() and np.median(np.abs(loud.x[:, 0])) < 0.1


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("noise") / "run.npz"
    with jax.enable_x64(False):
        return path, search("de", "skewed", max_evals=600, checkpoint=path)


class TestBeginningAnew:
    @pytest.fixture
    def grown(self, stored, tmp_path, float32):
        path = shutil.copy(stored[0], tmp_path)
        return lambda budget, **settings: search("de", "skewed", max_evals=budget, checkpoint=path, **settings)

    @pytest.mark.parametrize(("budget", "settings"), [(601, {}), wide(625, {}), wide(615, {"batch_size": 7})])
    @pytest.mark.slow
    def test_a_few_samples_do_not_replace_an_estimate(self, stored, grown, budget, settings):
        before, after = stored[1], grown(budget, **settings)
        assert (after.nfev == budget).all() and (after.x == before.x).all()
        assert (after.fun == before.fun).all() and (after.stderr == before.stderr).all()
        assert np.median(after.stderr) == pytest.approx(0.1 / 43**0.5, rel=0.15)

    @pytest.mark.parametrize("budget", [650, wide(800), wide(3000)])
    def test_enough_samples_do_and_the_report_stays_unbiased(self, stored, grown, budget):
        before, seen = stored[1], []
        after = grown(budget, callback=lambda result: seen.append(np.asarray(result.stderr)))
        assert np.isfinite(seen).all() and np.median(after.stderr) < 0.1 / max(35, budget // 25) ** 0.5
        assert abs(np.mean(after.fun - sphere(after.x))) < 3 * np.mean(after.stderr) / 200**0.5
        assert np.mean(sphere(after.x) - sphere(before.x)) < 0.1 * np.mean(before.stderr)
        assert np.mean(after.fun != before.fun) > 0.3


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
