"""The default with few evaluations, on problems whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench.quality.designs import DESIGNS
from tests.support import in_five_digits, slow, solved

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
BEST, BOX = np.array([0.5, -0.2, 0.1, -0.6]), ([-1.0] * 4, 1)


def ellipsoid(x):
    return np.geomspace(1, 1e4, 4) @ (TURN @ (x - BEST)) ** 2


def rippled(x):
    return ellipsoid(x) * (1 + 1e-3 * np.sin(1e7 * x @ TURN[0]))


def search(fun, max_evals=100, **settings):
    return jaxde.minimize(jaxde.on_host(fun), *BOX, max_evals=max_evals, **settings)


@pytest.mark.parametrize("batch_size", [None, slow(8)])
@pytest.mark.parametrize("fun", [rippled, lambda x: in_five_digits(ellipsoid(x))], ids=["rippled", "printed"])
def test_rough_last_digits_do_not_keep_it_from_the_minimum(fun, batch_size):
    assert np.median(search(fun, runs=5, batch_size=batch_size).fun) < 1e-3


@pytest.mark.parametrize(("values", "variables"), [(1e-200, 1), (1e200, 1), (1, 1e-30), (1, 1e30)])
def test_the_units_do_not_matter(values, variables):
    fun = jaxde.on_host(lambda x: values * ellipsoid(x / variables))
    assert solved(jaxde.minimize(fun, [-variables] * 4, variables, max_evals=100).x / variables, BEST)


def test_no_call_is_spent_on_a_point_twice():
    seen = []
    search(lambda x: seen.append(tuple(x)) or np.abs(x - BEST).sum())
    assert len(set(seen)) == len(seen) == 100


def test_it_slides_along_the_edge_of_the_failures():
    result = search(lambda x: np.sum((x - 0.5) ** 2) if x.sum() < 1 else np.nan, max_evals=200, runs=5)
    assert np.median(result.fun) == pytest.approx(0.25, abs=0.01)


def test_it_goes_on_past_scattered_failures():
    assert np.median(search(lambda x: ellipsoid(x) if np.sin(1e6 * x.sum()) < 0.7 else np.nan, runs=5).fun) < 1e-3


def test_it_finds_the_small_part_of_the_box_that_does_not_fail():
    result = search(lambda x: np.sum((x - 0.7) ** 2) if np.all(x[:2] > 0.4) else np.nan, max_evals=200)
    assert solved(result.x, 0.7)


@pytest.mark.slow
def test_a_few_steps_suffice_after_enough_points_for_a_quadratic_are_known():
    before = search(ellipsoid, max_evals=40, algorithm="de", keep_points=True)
    assert search(ellipsoid, max_evals=12, known=before.points).fun < 1e-2 * before.fun


@pytest.mark.slow
def test_a_start_that_needs_tiny_steps_gets_them():
    def well(x):
        return -np.exp(-np.sum((1e4 * (x - BEST)) ** 2))

    assert np.median(search(well, x0=BEST + 3e-5, runs=5).fun) < -1 + 1e-9


@pytest.mark.slow
def test_a_fit_to_printed_output_has_the_parameters_that_made_it():
    times = np.linspace(0, 3, 20)

    def model(p):
        return in_five_digits(p[0] * np.exp(p[1] * times) + p[2] * np.cos(times) + p[3] * np.sin(3 * times))

    result = search(lambda p: jaxde.Residuals(model(p) - model(BEST)), max_evals=60, runs=5)
    assert np.median(np.abs(result.x - BEST).max(axis=1)) < 0.01


@pytest.mark.slow
def test_g07_ends_feasible_and_near_its_best_known_value():
    g07 = DESIGNS["g07"]
    result = jaxde.minimize(g07.evaluate, g07.lower, g07.upper, max_evals=200, runs=4)
    assert np.all(result.feasible)
    np.testing.assert_allclose(result.fun, g07.best_known, rtol=1e-3)


@pytest.mark.slow
def test_an_equality_is_met_at_the_nearest_point_of_a_sphere():
    result = search(lambda x: jaxde.Constrained(np.sum((x - 1) ** 2), eq=x @ x - 1))
    assert result.feasible
    np.testing.assert_allclose(result.x, 0.5, atol=0.01)


@pytest.mark.slow
def test_reals_are_fitted_to_the_integers_that_they_depend_on():
    def coupled(x):
        return (x[0] - 7.3) ** 2 + (x[1] + 3.8) ** 2 + 10 * (x[2] - x[0] / 3) ** 2 + 10 * (x[3] - x[2] - x[1]) ** 2

    result = jaxde.minimize(jaxde.on_host(coupled), [-20] * 4, 20, integer=[True, True, False, False], max_evals=80)
    np.testing.assert_allclose(result.x, [7, -4, 7 / 3, 7 / 3 - 4], atol=0.01)


@pytest.mark.slow
def test_it_works_in_float32_under_vmap_with_a_fixed_variable():
    def least(centre):
        lower, upper = jnp.array([-1, -1, 0.25], jnp.float32), jnp.array([1, 1, 0.25], jnp.float32)
        return jaxde.minimize(lambda x: jnp.sum(jnp.cosh(3 * (x - centre))), lower, upper, max_evals=75).x

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(least))(jnp.array([-0.4, 0.6, 2]))
    np.testing.assert_allclose(found, [[-0.4, -0.4, 0.25], [0.6, 0.6, 0.25], [1, 1, 0.25]], atol=0.01)
