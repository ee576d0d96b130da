"""The default is quick where a quick method exists, and is not fooled where none does."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import jaxde
from bench.quality.designs import DESIGNS
from tests.support import spy

DIM, AT = 5, np.array([1.3, -2.1, 0.4, 3.2, -0.7])
TURN = ortho_group.rvs(DIM, random_state=0)


def rastrigin(z):
    return np.sum(z * z + 10 * (1 - np.cos(2 * np.pi * z)), axis=-1)


def ellipsoid(z):
    return np.sum(np.logspace(0, 4, DIM) * z * z, axis=-1)


def outcomes(formula, keys=5, **settings):
    return [spy.minimize(formula, [-5] * DIM, 5, 5000, target=1e-8, key=key, **settings) for key in range(keys)]


@pytest.mark.parametrize(
    ("formula", "most"),
    [
        pytest.param(lambda x: ellipsoid((x - AT) @ TURN), 400, id="smooth"),
        pytest.param(lambda x: np.sum(np.arange(1, 6) * (5 - x), axis=-1), 100, id="in a corner"),
        pytest.param(lambda x: rastrigin(x - AT), 1000, id="rugged, but a sum over the axes"),
        pytest.param(lambda x: ellipsoid(np.rint(4 * (x - AT) @ TURN)), 5000, id="stepped and askew"),
    ],
)
def test_evaluations_to_the_minimum(formula, most):
    results = outcomes(formula)
    assert sum(result.fun <= 1e-8 and result.nfev <= most for result in results) >= 4


def test_it_leaves_the_hollow_that_the_centre_leads_to():
    def two_hollows(x):
        return np.minimum(1 + np.sum(x * x, axis=-1), 0.3 * np.sum((x - 2.5) ** 2, axis=-1))

    assert sum(result.fun <= 1e-8 for result in outcomes(two_hollows)) >= 4


@pytest.mark.slow
def test_patience_does_not_end_it_in_the_first_hollow():
    def ackley(x):
        z = (x - AT) @ TURN
        ripples = np.e - np.exp(np.mean(np.cos(2 * np.pi * z), axis=-1))
        return 20 - 20 * np.exp(-0.2 * np.sqrt(np.mean(z * z, axis=-1))) + ripples

    assert np.median([result.fun for result in outcomes(ackley, patience=600)]) < 0.1


@pytest.mark.slow
def test_it_finds_the_best_of_several_points_on_curved_equalities():
    design = DESIGNS["g13"]
    result = jaxde.minimize(design.evaluate, design.lower, design.upper, runs=4)
    assert result.feasible.all()
    np.testing.assert_allclose(result.fun, design.best_known, rtol=1e-4)


@pytest.mark.wide
def test_a_thousand_variables_in_float32(float32):
    weights = np.logspace(0, 2, 1000, dtype=np.float32)
    result = jaxde.minimize(lambda x: (weights * (x - 0.3) ** 2).sum(), [-1] * 1000, 1, max_evals=100_000)
    assert np.abs(result.x - 0.3).max() < 1e-2


def test_a_tiny_fit_is_solved_by_descents_alone():
    t = np.linspace(0, 1, 20)

    def misfit(p):
        return jaxde.Residuals(p[0] * jnp.exp(-p[1] * t) + p[2] - (2 * np.exp(-3 * t) + 1))

    result = jaxde.minimize(misfit, [0.0] * 3, 5, max_evals=150)
    assert np.allclose(result.x, [2, 3, 1], atol=1e-4) and result.nfev == 150
