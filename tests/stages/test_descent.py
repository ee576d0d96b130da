from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde.stages.chain import chain
from jaxde.stages.descent.differences import Descent
from jaxde.stages.descent.quadratic_program import QuadraticProgram, solve
from tests.stages.moment import Just
from tests.support import in_five_digits, solved, spy

ONE_DESCENT = Just(stage=chain(Descent(lengths=1, reach=0.3)))


def test_it_follows_a_valley_about_as_quickly_as_scipys_bfgs():
    result = spy.minimize(lambda x: optimize.rosen(x.T), [-2] * 3, 2, algorithm=ONE_DESCENT, target=1e-9)
    theirs = optimize.minimize(optimize.rosen, spy.points[0], method="BFGS")
    assert result.fun <= 1e-9 and result.nfev < 1.5 * theirs.nfev


def test_it_lands_on_a_bound_exactly():
    result = spy.minimize(
        lambda x: (x[..., 0] - x[..., 1]) ** 2 + x[..., 1] + (x[..., 2] - 0.3) ** 2,
        [-2] * 3,
        2,
        algorithm=ONE_DESCENT,
        target=-9,
    )
    assert result.x[1] == -2 and solved(result.x, [-2, -2, 0.3]) and result.nfev < 200


@pytest.mark.parametrize(
    "rough", [lambda x: np.floor(5 * x).sum(-1), lambda x: np.random.default_rng().random(x.shape[:-1])]
)
def test_it_soon_gives_up_where_there_are_no_slopes(rough):
    assert spy.minimize(rough, [-2] * 3, 2, algorithm=ONE_DESCENT, target=-99).nfev < 80


@pytest.mark.parametrize("x64", [False, True])
def test_it_follows_curved_constraints(x64):
    """The point of a circle that is furthest along a direction, short of a limit."""

    def part(x):
        return jaxde.Constrained(-x[0] - 2 * x[1] - 1e3 * x[2], 1e6 * (x[1] - 0.6), x[0] ** 2 + x[1] ** 2 - 1)

    with jax.enable_x64(x64):
        result = jaxde.minimize(part, [0] * 3, [2, 2, 1e-3], algorithm=ONE_DESCENT, runs=8)
    assert result.feasible.all() and solved(result.x, [0.8, 0.6, 1e-3]) and result.nfev.max() < 300


def test_quadratic_programs_meet_their_optimality_conditions():
    random, compiled = np.random.default_rng(0), jax.jit(solve)
    for _ in range(50):
        root, rows, inside = random.normal(size=(5, 5)), random.normal(size=(9, 5)), random.normal(size=5)
        rows[1] = rows[0]
        low, high = (rows @ inside + side * random.random(9) * (np.arange(9) != 8) for side in (-1, 1))
        program = QuadraticProgram(root @ root.T + 0.01 * np.eye(5), 10 * random.normal(size=5), rows, low, high)
        step, multipliers = map(np.asarray, compiled(program))
        np.testing.assert_allclose(program.hessian @ step + program.gradient + multipliers @ rows, 0, atol=1e-6)
        np.testing.assert_allclose(rows @ step, np.clip(rows @ step + multipliers, low, high), atol=1e-6)


def test_thousands_of_variables_need_no_matrix():
    def bowl(x):
        return jnp.sum(jnp.linspace(1, 30, 2000) * (x - 0.3) ** 2)

    method = jaxde.ALGORITHMS["de"](population=4)
    assert solved(jaxde.minimize(bowl, [-1] * 2000, 1, algorithm=method, max_evals=1200, refine=True).x)


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda f, x: f * (1 + 1e-6 * np.sin(1e7 * x.sum(-1))),
        lambda f, x: f * (1 + 1e-4 * np.sin(1e7 * x.sum(-1))),
        lambda f, x: in_five_digits(f),
        lambda f, x: f.astype(np.float32),
    ],
    ids=["faint ripple", "ripple", "five digits", "float32"],
)
def test_it_follows_a_valley_whose_last_digits_are_rough(spoilt):
    result = spy.minimize(lambda x: spoilt(optimize.rosen(x.T), x), [-2] * 3, 2, algorithm=ONE_DESCENT, target=1e-6)
    assert result.fun <= 1e-6 and result.nfev < 1000


def test_printed_values_are_found_to_be_rough_whatever_their_slope():
    """At one slope in seven, the rounded values of evenly spaced points would lie on a straight line."""

    def bowl(x, height):
        return in_five_digits(height * np.sum((x - 1.5) ** 2, axis=1))

    for height in np.linspace(10, 14, 25):
        result = spy.minimize(partial(bowl, height=height), [-2] * 3, 2, algorithm=ONE_DESCENT, target=1e-6)
        assert result.fun <= 1e-6


@pytest.mark.slow
def test_a_minimum_near_the_seam_of_five_coupled_angles_is_found():
    best = np.array([178, -177.5, 179, -178.5, 177])

    def energy(angles):
        turns = jnp.radians(angles - best)
        return jnp.sum(1 - jnp.cos(turns)) + 3 * jnp.sum(1 - jnp.cos(jnp.diff(turns)))

    result = jaxde.minimize(energy, [-180] * 5, 180, max_evals=3000, runs=16)
    np.testing.assert_allclose(result.x, np.tile(best, (16, 1)), atol=0.01)


@pytest.mark.slow
def test_a_fit_with_a_tolerance_stops_soon_after_it_has_converged():
    times, truth = np.linspace(0, 4, 30), np.array([2, 0.7, 0.5])

    def model(p):
        return p[0] * jnp.exp(-p[1] * times) + p[2]

    noise = 0.01 * np.random.default_rng(0).normal(size=30)
    theirs = optimize.least_squares(lambda p: model(p) - model(truth) - noise, truth, xtol=1e-14)
    result = jaxde.minimize(lambda p: jaxde.Residuals(model(p) - model(truth) - noise), [0] * 3, 10, rtol=1e-8, runs=8)
    np.testing.assert_allclose(result.fun, 2 * theirs.cost, rtol=1e-6)
    assert np.median(result.nfev) < 3000
