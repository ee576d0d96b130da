import numpy as np
import pytest

from examples import (
    beyond_intervals,
    cantilever,
    error_bars,
    fit_ode,
    learn_through_minimize,
    many_data_sets,
    outside_simulator,
    policy_search,
    pressure_vessel,
    stat5,
    sweep,
    wide_fit,
)

pytestmark = pytest.mark.slow


def test_the_pressure_vessel_is_the_best_known():
    best = pressure_vessel.main(small=True)
    assert best.feasible and best.fun == pytest.approx(6059.714335, rel=1e-6)
    assert (best.x["shell_sixteenths"], best.x["head_sixteenths"]) == (13, 7)


@pytest.mark.wide
def test_the_ode_is_fitted_where_gradient_descent_is_stuck(tmp_path):
    found, local = fit_ode.main(small=True, picture=tmp_path / "fit.png")
    np.testing.assert_allclose(found, fit_ode.TRUE_RATES, rtol=1e-3)
    assert np.abs(local - fit_ode.TRUE_RATES).max() > 0.5 and (tmp_path / "fit.png").stat().st_size > 10_000


@pytest.mark.wide
def test_every_data_set_gets_its_own_frequency():
    assert many_data_sets.main(small=True).max() < 0.1


@pytest.mark.wide
def test_the_policy_keeps_the_pendulum_up():
    untrained, trained = policy_search.main(small=True)
    assert trained < 0.05 and untrained > 1


def test_the_throw_only_just_reaches():
    result = outside_simulator.main(small=True)
    assert 30 - 1e-4 <= outside_simulator.landing(*np.asarray(result.x)) < 30.1 and 0.55 < result.x[1] < np.pi / 4


def test_the_outer_loop_learns_the_tilt():
    np.testing.assert_allclose(*learn_through_minimize.main(small=True), atol=0.01)


def test_the_noisy_policy_costs_what_it_is_said_to():
    from examples import noisy_policy  # the quick tests are collected without gymnax

    result, truth = noisy_policy.main(small=True)
    assert abs(result.fun - truth) < 3 * result.stderr and truth < 1100  # doing nothing costs about 1,200


def test_the_stat5_model_has_its_published_likelihood():
    residuals = stat5.misfit(stat5.PUBLISHED).r
    assert stat5.negative_log_likelihood(np.sum(residuals**2)) == pytest.approx(138.222, abs=1e-3)


def test_wide_fit():
    found = wide_fit.main()
    np.testing.assert_allclose([found[name] for name in wide_fit.TRUTH], list(wide_fit.TRUTH.values()), rtol=1e-4)


@pytest.mark.wide
def test_the_error_bars_and_intervals_cover_the_truth():
    errors, found = error_bars.main()
    truths = error_bars.with_area(error_bars.TRUTH)
    assert all(abs(errors.x[name] - truths[name]) < 3 * errors.stderr[name] < 0.25 for name in error_bars.TRUTH)
    assert all(
        truth - 0.5 < found.lower[name] < truth < found.upper[name] < truth + 0.5 for name, truth in truths.items()
    )


@pytest.mark.wide
def test_four_ways_to_an_error_bar_agree():
    np.testing.assert_allclose(list((found := beyond_intervals.main()).values()), found["the curvature"], rtol=0.3)


@pytest.mark.wide
def test_a_separable_function_wants_a_low_crossover_rate(tmp_path):
    medians, learnt = sweep.main(tmp_path / "sweep.png")
    assert np.median(medians[0]) < np.median(medians[-1]) and learnt["mean_cr"].min() < 0.4


def test_no_beam_of_a_grid_clearly_beats_one_of_the_front(tmp_path):
    front = cantilever.main(tmp_path / "front.png")
    sides = (np.linspace(cantilever.LOWER[name], cantilever.UPPER[name], 150) for name in ("width", "height"))
    grid = map(np.ravel, np.meshgrid(*sides, np.arange(3.0)))
    beams = cantilever.cantilever(dict(zip(("width", "height", "material"), grid, strict=True)))
    is_feasible = np.max(beams.ineq, axis=0) <= 0
    beats = [beams.f[name][is_feasible, None] < 0.99 * front.fun[name][None] for name in front.fun]
    assert front.found.all() and not np.all(beats, axis=0).any() and len(set(front.x["material"].tolist())) > 1
