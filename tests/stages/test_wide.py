"""Wide batches: what each search does with its lanes, and the width that a time limit chooses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.api.search import Search
from jaxde.drivers.backends import cpu
from jaxde.drivers.width import Stopwatch, best_width
from jaxde.inputs.region import read_region
from jaxde.objective.traced import Objective
from jaxde.stages.axes import AxisSearch
from jaxde.stages.chain import Phase, chain
from jaxde.stages.descent.gradients import GradientDescent
from jaxde.stages.random_points import SCATTER
from jaxde.stages.samples import anywhere, at_or_near_best
from jaxde.stages.wide.by_differences import ByDifferences
from jaxde.stages.wide.many_starts import ManyStarts
from jaxde.stages.wide.newton import Newton
from jaxde.stages.wide.self_adaptive import SelfAdaptiveStrategy
from tests.stages.moment import Just
from tests.support import host_sphere, in_five_digits, sphere, spy, wide

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
CENTRE = np.array([1.2, -2.3, 0.4])


def in_rounds(formula, rounds, batch, stage=None):
    algorithm = "auto" if stage is None else Just(stage=stage)
    return spy.minimize(formula, [-5.0] * 3, 5, algorithm=algorithm, batch_size=batch, max_evals=rounds * batch)


def ellipsoid(x):
    return ((x - CENTRE) @ TURN) ** 2 @ [1, 1e3, 1e6]


def ripples(x):
    return np.sum((x - CENTRE) ** 2 + 20 * np.sin(np.pi * (x - CENTRE)) ** 2, axis=1)


def test_newton_needs_only_the_rounds_that_its_trust_region_takes_to_grow():
    assert in_rounds(ellipsoid, 4, 22, chain(Phase(Newton(2.0), repeats=True))).fun < 1e-12


def test_all_axes_are_searched_at_once():
    assert in_rounds(ripples, 9, 64, chain(Phase(SCATTER, max_evals=64), AxisSearch(21), SCATTER)).fun < 1e-3


def test_the_strategy_gains_more_than_half_a_decade_in_each_round_on_a_kinked_valley():
    stage = chain(Phase(SelfAdaptiveStrategy(0.4, 0.2, 1.5, 0.25), repeats=True))
    assert in_rounds(lambda x: ellipsoid(x) + np.abs(x - CENTRE).sum(1) ** 2, 30, 200, stage).fun < 1e-9


def descent_alone(lengths, second_probes):
    stage, lanes = ByDifferences(GradientDescent(0, lengths=lengths), second_probes), lengths * (4 + second_probes)
    return lanes, ManyStarts(stage, 100.0, 1, lanes, at_or_near_best, anywhere)


def valley(x):
    return ((x - CENTRE) @ TURN) ** 2 @ [1, 100, 1e4]


def rippled(x):
    return valley(x) * (1 + 1e-6 * np.sin(1e9 * x @ CENTRE))


@pytest.mark.parametrize("form", [(1, 1), (3, 1), wide((3, 3))])
def test_a_descent_with_its_probes_in_the_batch_copes_with_rough_last_digits(form):
    """With one length, measuring the roughness takes two rounds. With three, it fits beside the first point."""
    for formula in (valley, rippled, lambda x: in_five_digits(valley(x))):
        assert in_rounds(formula, 40, *descent_alone(*form)).fun < 1e-5


def test_measuring_the_roughness_costs_exact_values_no_round():
    in_rounds(valley, 2, *descent_alone(3, 1))
    (first, _), (second, _) = spy.batches
    downhill = -TURN @ ([1, 100, 1e4] * ((first[0] - CENTRE) @ TURN))
    step = second[0] - first[0]
    np.testing.assert_allclose(step / np.linalg.norm(step), downhill / np.linalg.norm(downhill), atol=1e-4)


def test_the_roughness_is_measured_again_if_the_first_start_fails():
    def fails_at_first(x):
        first = spy.points[0] if spy.batches else x[0]
        return np.where(np.linalg.norm(x - first, axis=1) < 1, np.nan, rippled(x))

    assert in_rounds(fails_at_first, 50, *descent_alone(1, 1)).fun < 1e-5


@pytest.mark.slow
def test_auto_in_wide_batches_follows_a_narrow_valley_with_rough_values():
    assert in_rounds(rippled, 45, 12).fun < 1e-5


@pytest.mark.slow
def test_with_few_evaluations_a_model_comes_first_in_wide_batches_too():
    assert in_rounds(lambda x: in_five_digits(ellipsoid(x)), 12, 16).fun < 1e-2


@pytest.mark.parametrize("batch", [256, wide(4100)])
@pytest.mark.slow
def test_auto_solves_each_kind_in_25_rounds_with_every_lane_counted(batch):
    def narrow_well(x):
        return 1 + 0.01 * np.sum(x**2, axis=1) - 2 * np.exp(-np.sum((x - CENTRE) ** 2, axis=1))

    for formula, least in ((ellipsoid, 1e-8), (ripples, 1e-8), (narrow_well, -0.9)):
        assert in_rounds(formula, 25, batch).fun < least
        assert [len(points) for points, _ in spy.batches] == [batch] * 25


@pytest.mark.parametrize("fill", [np.nan, 1.0])
def test_it_finds_the_one_corner_where_the_function_says_anything(fill):
    assert in_rounds(lambda x: np.where(x.min(axis=1) > 3, host_sphere(x - 4) - 9, fill), 25, 256).fun < -8.999


@pytest.mark.parametrize("refine", [wide(False), True])
@pytest.mark.slow
def test_many_descents_find_the_frequency_of_a_fit(refine):
    times = np.linspace(0, 9, 30)

    def misfit(p):
        return jaxde.Residuals(p[0] * jnp.sin(p[1] * times) - 2 * np.sin(7.3 * times))

    budget = 20 * 64 * (3 if refine else 1) + 7
    result = jaxde.minimize(misfit, [0.1, 0.1], 10, batch_size=64, max_evals=budget, refine=refine, log=[True, False])
    np.testing.assert_allclose(result.x, [2, 7.3], rtol=1e-6)
    assert result.nfev == budget


@pytest.mark.parametrize("refine", [False, wide(True)])
@pytest.mark.slow
def test_constraints_and_integers_hold(refine):
    def nearest_in_disc(x):
        return jaxde.Constrained((x[0] - 3) ** 2 + (x[1] - 4) ** 2 + (x[2] - 6.8) ** 2, ineq=x[0] ** 2 + x[1] ** 2 - 1)

    settings = {"batch_size": 64, "max_evals": 64 * 30 * (5 if refine else 1), "integer": [0, 0, 1], "refine": refine}
    np.testing.assert_allclose(jaxde.minimize(nearest_in_disc, [-9.0] * 3, 9, **settings).x, [0.6, 0.8, 7], atol=1e-4)


def in_a_loop(x):
    return jax.lax.fori_loop(0, 50_000, lambda _, total: total + 2e-5 * jnp.sum((x - 0.3) ** 2), 0.0)


@pytest.mark.parametrize(
    ("seconds_for", "budget", "chosen"),
    [
        (lambda count: 0.001 * count, 10**9, None),
        (lambda count: 0.01 * max(count / 600, 1), 10**9, 512),
        (lambda count: 0.01, 100_000, 64),
        (lambda count: 1.2 + count / 200, 10**9, None),
        (lambda count: 0.01 if count <= 512 else np.inf, 10**9, 512),
    ],
)
def test_the_width_is_the_widest_that_pays_and_leaves_rounds_enough(seconds_for, budget, chosen):
    job = Search(sphere, [0.0] * 3, 1, max_evals=budget).plan.job
    assert best_width(seconds_for, job, seconds=20, runs=1, own=cpu.SECONDS_PER_COORDINATE) == chosen


@pytest.mark.parametrize("is_rare", [False, True])
def test_a_function_that_has_called_the_host_is_not_timed(is_rare):
    def fun(x):
        def on_host():
            return jax.pure_callback(host_sphere, x[0], x, vmap_method="expand_dims")

        return eqx.error_if(x[0], x[0] > 2, "it never is") if is_rare else on_host()

    region = read_region([0.0] * 3, 1)
    watch = Stopwatch(Objective.of(fun, (), region, ()), region.space, seconds=100)
    assert np.isfinite(watch(8)) == is_rare != watch.has_called_host and watch.spent > 0


@pytest.mark.slow
def test_a_timed_search_keeps_its_width_when_it_is_resumed(tmp_path, monkeypatch):
    measured = []
    monkeypatch.setattr("jaxde.api.jax_function.best_width", lambda *given: measured.append(best_width(*given)) or 64)
    first, second = (
        jaxde.minimize(in_a_loop, [0.0] * 3, 1, max_time=seconds, checkpoint=tmp_path / "run") for seconds in (0.5, 1)
    )
    assert len(measured) == 1
    assert first.nfev < second.nfev and second.fun <= first.fun and jaxde.Status(int(second.status)).name == "MAX_TIME"


@pytest.mark.slow
def test_a_tolerance_ends_a_wide_search_long_before_its_budget():
    result = spy.minimize(host_sphere, batch_size=32, atol=1e-8, max_evals=30_000)
    assert result.status == jaxde.Status.CONVERGED and result.nfev < 5000 and result.fun < 1e-8


@pytest.mark.slow
def test_it_lowers_for_a_gpu_with_no_host_callback(lockstep, float32):
    search = jax.jit(
        lambda key: jaxde.minimize(jnp.linalg.norm, [-1.0] * 3, 1, key=key, batch_size=256, max_evals=6400)
    )
    assert "callback" not in search.trace(0).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.wide
def test_under_noise_a_wide_batch_gives_a_good_point_and_an_honest_value():
    def noisy(x, key):
        return jnp.sum((x - 0.3) ** 2) + 0.1 * jax.random.normal(key)

    result = jaxde.minimize(noisy, [-1.0] * 3, 1, stochastic=True, batch_size=256, max_evals=50 * 256, runs=20)
    truth = host_sphere(np.asarray(result.x))
    assert np.median(truth) < 0.01 and np.mean(np.abs(result.fun - truth) < 2 * result.stderr) >= 0.8
