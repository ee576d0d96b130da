"""The five promises, for every algorithm. `make test` takes one of each kind."""

import chex
import jax
import numpy as np
import pytest

import jaxde
from tests.support import host_sphere, spy

KINDS = ("auto", "rde", "rdex")
pytestmark = pytest.mark.parametrize(
    "algorithm",
    [name if name in KINDS else pytest.param(name, marks=pytest.mark.wide) for name in ("auto", *jaxde.ALGORITHMS)],
)
LARGEST = np.finfo(float).max


@pytest.mark.parametrize(
    ("lower", "upper"), [([-LARGEST] * 3, [LARGEST] * 3), ([1, 0.7, -1e-300], [1 + 1e-15, 0.7, 1e-300])]
)
def test_no_point_leaves_the_box(algorithm, lower, upper):
    result = spy.minimize(lambda x: -np.abs(x).max(-1), lower, upper, algorithm=algorithm)
    assert ((spy.points >= lower) & (spy.points <= upper)).all() and result.success


def test_failures_rank_last(algorithm):
    def patchy(x):
        return np.select(
            [x[..., 0] < -0.5, x[..., 1] > 0.8, x[..., 2] < -0.8], [np.nan, -np.inf, np.inf], host_sphere(x)
        )

    result = spy.minimize(patchy, algorithm=algorithm)
    assert result.fun == spy.values[np.isfinite(spy.values)].min() < 0.1 and np.isfinite(spy.points).all()


@pytest.mark.parametrize(("scale", "units"), [(2.0**-600, [1, 1, 1]), (2.0**600, [2.0**-40, 1, 2.0**90])])
def test_the_search_is_the_same_in_other_units(algorithm, scale, units):
    plain = spy.minimize(host_sphere, algorithm=algorithm)
    scaled = spy.minimize(lambda x: scale * host_sphere(x / units), -np.array(units, float), units, algorithm=algorithm)
    np.testing.assert_allclose(scaled.x / np.array(units), plain.x, rtol=1e-6)


def test_the_same_call_gives_the_same_bits(algorithm):
    first, second = (spy.minimize(host_sphere, algorithm=algorithm, runs=3) for _ in range(2))
    chex.assert_trees_all_equal(first, second)
    assert len(np.unique(spy.points, axis=0)) > 3003


def test_bad_values_are_refused_or_get_a_status(algorithm):
    with pytest.raises(ValueError, match="swap"):
        spy.minimize(host_sphere, 1, [0], algorithm=algorithm)

    def start(lower):
        solver = jaxde.Solver(lower, [0], algorithm=algorithm)
        return solver.result(solver.init())

    assert jax.jit(start)(1.0).status == jaxde.Status.INVALID_BOUNDS
