"""An inverse CDF is right if the exact CDF undoes it, so an even grid stands in for random numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde_kernels import draws, indices, trig

pytestmark = pytest.mark.quick

GRID = ((np.arange(2**17) + 0.5) / 2**17).astype(np.float32)
EXTREMES = np.array([2.0**-24, 1 - 2.0**-24], np.float32)


def test_cauchy():
    np.testing.assert_allclose(stats.cauchy.cdf(draws.cauchy(GRID)), GRID, atol=2e-7)
    assert np.isfinite(draws.cauchy(EXTREMES)).all()


@pytest.mark.parametrize("centre", [0.0, 0.02, 0.1, 0.5, 1.0])
@pytest.mark.parametrize("high", [1.0, np.inf])
def test_truncated_cauchy(centre, high):
    law = stats.cauchy(centre, 0.1)
    drawn = draws.truncated_cauchy(GRID, jnp.float32(centre), 0.1, 0.0, high)
    np.testing.assert_allclose((law.cdf(drawn) - law.cdf(0)) / (law.cdf(high) - law.cdf(0)), GRID, atol=1e-6)
    ends = draws.truncated_cauchy(EXTREMES, jnp.float32(centre), 0.1, 0.0, high)
    assert np.isfinite(ends).all() and 0 <= ends[0] < ends[1] <= high


@pytest.mark.parametrize("centre", [0.0, 0.03, 0.5, 1.0])
def test_truncated_normal(centre):
    law = stats.truncnorm(-centre / 0.05, (1 - centre) / 0.05, centre, 0.05)
    np.testing.assert_allclose(law.cdf(draws.truncated_normal(GRID, jnp.float32(centre), 0.05, 0, 1)), GRID, atol=2e-6)
    ends = draws.truncated_normal(EXTREMES, jnp.float32(centre), 0.05, 0, 1)
    assert 0 <= ends[0] < ends[1] <= 1


def assert_follows(drawn, weights, avoid=()):
    weights = np.where(np.isin(np.arange(len(weights)), avoid), 0.0, weights)
    shares = np.bincount(drawn, minlength=len(weights)) / len(drawn)
    np.testing.assert_allclose(shares, weights / weights.sum(), atol=2e-5)
    assert not np.isin(drawn, avoid).any()


CASES = [(2, 4, (0,)), (2, 4, (1,)), (4, 4, (3, 1)), (9, 40, ()), (9, 40, (20,)), (540, 540, (539, 0, 7))]


@pytest.mark.parametrize(("among", "size", "avoid"), [*CASES, (3, 4, (indices.NOBODY, 2))])
def test_linear_rank_and_uniform_index(among, size, avoid):
    taken = [jnp.int32(index) for index in avoid]
    assert_follows(indices.linear_rank(GRID, among, size, taken), size - np.arange(among), avoid)
    assert_follows(indices.uniform_index(GRID, among, taken), np.ones(among), avoid)


@pytest.mark.parametrize(("size", "pressure"), [(4, 3), (50, 3), (600, 7)])
def test_exponential_rank(size, pressure):
    weights = np.exp(-pressure * np.arange(size) / size)
    assert_follows(indices.exponential_rank(GRID, jnp.int32(size), pressure), weights)


def test_draws_stay_distinct_and_in_range_where_float32_runs_out():
    size, u = 200_000, np.concatenate([EXTREMES, GRID])
    first = indices.linear_rank(u, size, size)
    second = indices.linear_rank(u, size, size, [first])
    third = indices.linear_rank(u, size, size, [first, second])
    assert ((first != second) & (first != third) & (second != third)).all()
    for drawn in (first, second, third, indices.exponential_rank(u, size, 3), indices.uniform_index(u, size)):
        assert drawn.min() >= 0 and drawn.max() < size


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 5e-7), (np.float64, 2e-14)])
def test_trigonometry(dtype, error):
    turns = np.linspace(-3, 3, 10_001).astype(dtype)
    radians = 2 * np.pi * turns.astype(float)
    np.testing.assert_allclose(trig.cos_turns(turns), np.cos(radians), atol=error)
    np.testing.assert_allclose(trig.sin_turns(turns), np.sin(radians), atol=error)
    np.testing.assert_allclose(trig.sin_squared_turns(turns), np.sin(radians) ** 2, atol=error)
    np.testing.assert_allclose(trig.sin_turns(jnp.array(1e-20, dtype)), 2e-20 * np.pi, rtol=error)
    np.testing.assert_allclose(trig.atan_turns(4 * turns), np.arctan(4 * turns) / (2 * np.pi), atol=1e-7)
