"""SciPy's signature, on the problems of SciPy's documentation, beside SciPy itself."""

import functools
import inspect
import math

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from jaxde.scipy import differential_evolution
from tests.support import compilations, programs_among, wide

SQUARE = [(0, 2), (0, 2)]


def ackley(x):
    radius, waves = np.sqrt(np.mean(x**2, axis=0)), np.mean(np.cos(2 * np.pi * x), axis=0)
    return 20 + np.e - 20 * np.exp(-0.2 * radius) - np.exp(waves)


@pytest.mark.quick
def test_it_takes_every_argument_of_scipys_in_the_same_order():
    ours, theirs = (
        inspect.signature(each).parameters for each in (differential_evolution, scipy.optimize.differential_evolution)
    )
    assert [(it.name, it.default) for it in ours.values()] == [(it.name, it.default) for it in theirs.values()]


@pytest.mark.filterwarnings("ignore::UserWarning:scipy")
@pytest.mark.parametrize(
    ("func", "bounds", "settings"),
    [
        wide(rosen, [(0, 2)] * 5, {}),
        wide(rosen, [(0, 2)] * 5, {"updating": "deferred", "workers": 2}),
        (rosen, Bounds([0, 0], [2, 2]), {"constraints": LinearConstraint([[1, 1]], -np.inf, 1.9)}),
        (ackley, [(-5, 5)] * 2, {}),
        wide(ackley, [(-5, 5)] * 2, {"vectorized": True, "updating": "deferred"}),
        wide(
            rosen,
            SQUARE,
            {"constraints": [NonlinearConstraint(np.prod, 1.5, 3), Bounds([0, 0], [1.2, 2])], "polish": False},
        ),
        wide(rosen, [(-3.5, 3.5), (2, 9)], {"integrality": [True, False], "workers": map, "updating": "deferred"}),
    ],
)
@pytest.mark.slow
def test_it_reaches_scipys_value_in_float64(func, bounds, settings, float32):
    ours, theirs = (
        each(func, bounds, rng=1, **settings)
        for each in (differential_evolution, scipy.optimize.differential_evolution)
    )
    assert ours.success and ours.fun <= theirs.fun + 1e-14 and ours.fun == func(ours.x)
    assert ours.x.dtype == np.float64 and not jax.config.jax_enable_x64 and ours.keys() >= theirs.keys() - {"jac"}


def test_a_callback_sees_each_iteration_and_may_stop_it():
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = differential_evolution(rosen, SQUARE, callback=modern, polish=False, rng=0)
    assert [it.nit for it in seen] == [1, 2, 3] and 120 <= result.nfev < 150 and not result.success
    np.testing.assert_array_equal(result.population_energies, list(map(rosen, result.population)))
    assert differential_evolution(rosen, SQUARE, callback=lambda x, convergence: True, polish=False).nit == 1


def test_the_last_callback_sees_the_unpolished_result():
    seen = []
    result = differential_evolution(
        rosen, SQUARE, callback=lambda intermediate_result: seen.append(intermediate_result), polish=False, rng=0
    )
    assert result.success and (len(seen), seen[-1].fun, seen[-1].nfev) == (result.nit, result.fun, result.nfev)


def test_the_budget_the_first_points_and_the_seed_are_scipys():
    def points_of(**settings):
        points = []
        result = differential_evolution(lambda x: points.append(x) or rosen(x), SQUARE, polish=False, **settings)
        assert result.nfev == len(points) and not result.success
        return np.array(points)

    first = np.linspace([-1, 0], [1.5, 0.5], 6)
    points = points_of(init=first, x0=[0.1, 0.2], maxiter=4, rng=3)
    np.testing.assert_array_equal(points[:6], [[0.1, 0.2], *np.maximum(first[1:], 0)])
    np.testing.assert_array_equal(points, points_of(init=first, x0=[0.1, 0.2], maxiter=4, seed=3))
    assert len(points) == 30


@pytest.mark.slow
def test_a_search_under_constraints_is_compiled_once():
    both = [LinearConstraint([[1, 1]], 1, 1), NonlinearConstraint(lambda x: x, -1, [np.inf, 2])]
    with compilations() as compiled:
        differential_evolution(rosen, [(-5, 5)] * 2, maxiter=0, popsize=3, constraints=both, polish=False)
    assert programs_among(compiled) == ["start", "step"]


def test_a_function_may_fail_where_the_constraints_do():
    below = LinearConstraint([[1, 1]], -np.inf, 1.9)
    result = differential_evolution(lambda x: math.sqrt(1.9 - x.sum()) * 0 + rosen(x), SQUARE, constraints=below, rng=0)
    assert result.success and result.fun < 0.0012


def test_the_search_calls_it_only_at_feasible_points():
    below, sums = LinearConstraint([[1, 1]], -np.inf, 1.9), []
    result = differential_evolution(
        lambda x: sums.append(x.sum()) or rosen(x), SQUARE, constraints=below, polish=False, rng=0
    )
    assert result.success and result.fun < 0.0012 and max(sums) <= 1.9 and len(sums) == result.nfev


@pytest.mark.slow
def test_constraints_that_nothing_meets_give_no_success():
    result = differential_evolution(rosen, SQUARE, constraints=LinearConstraint([[1, 1]], -np.inf, -1), maxiter=2)
    assert not result.success and result.maxcv >= 1 and "does not satisfy" in result.message


@pytest.mark.slow
def test_a_map_for_workers_gets_points():
    def stacking(func, points):
        return [func(row) for row in np.stack(list(points)).astype(float)]

    assert differential_evolution(rosen, SQUARE, workers=stacking, updating="deferred", rng=0).fun < 1e-10


def test_convergence_passes_one_only_at_the_end_and_the_population_can_start_another_call():
    seen = []
    result = differential_evolution(lambda x: 1 + rosen(x), SQUARE, callback=lambda x, value: seen.append(value), rng=0)
    assert len(seen) > 5 and max(seen[:-1]) < 1 < seen[-1]
    assert (np.ptp(result.population, axis=0) > 0.5).all() and len(np.unique(result.population, axis=0)) == 30
    np.testing.assert_array_equal(result.population[0], result.x)
    assert differential_evolution(lambda x: 1 + rosen(x), SQUARE, init=result.population, rng=0).fun <= result.fun


@pytest.mark.slow
def test_a_function_for_polish_gets_the_original():
    def shifted(x, shift):
        return rosen(x - shift)

    polish = functools.partial(scipy.optimize.minimize, args=(0.5,), method="L-BFGS-B")
    result = differential_evolution(shifted, SQUARE, args=(0.5,), maxiter=0, polish=polish, rng=0)
    np.testing.assert_allclose(result.x, 1.5, atol=1e-3)


def test_a_function_for_strategy_is_followed():
    def staying(candidate, population, rng):
        return population[candidate]

    settings = {"strategy": staying, "maxiter": 3, "polish": False, "rng": 0}
    ours, theirs = (
        each(rosen, SQUARE, **settings) for each in (differential_evolution, scipy.optimize.differential_evolution)
    )
    np.testing.assert_array_equal(ours.population, theirs.population)


@pytest.mark.slow
def test_the_users_functions_run_under_the_callers_settings(float32):
    seen = set()

    def noting(x, *_):
        seen.add(jax.numpy.zeros(()).dtype.name)
        return 0

    differential_evolution(noting, SQUARE, constraints=NonlinearConstraint(noting, -1, 1), callback=noting, maxiter=2)
    assert seen == {"float32"}


@pytest.mark.quick
@pytest.mark.parametrize(
    "settings",
    [
        {"bounds": [3]},
        {"strategy": "abc"},
        {"mutation": (0.5, 3)},
        {"init": [[1, 1]]},
        {"x0": [3, 3]},
        {"constraints": {}},
    ],
)
def test_a_bad_argument_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        differential_evolution(rosen, **{"bounds": SQUARE} | settings)
