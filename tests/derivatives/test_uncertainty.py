"""Error bars, against closed forms, NIST's certified values and simulated fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench.kinds.nist import datasets
from tests.support import SHARED, needs_shared, wide

TIMES = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(size=40)
both_ways = pytest.mark.parametrize("wrap", [lambda fun: fun, jaxde.on_host], ids=["jax", "host"])


def line(p, heights):
    return jaxde.Residuals(p["offset"] + p["slope"] * TIMES - heights)


@both_ways
@pytest.mark.parametrize("absolute", [False, True])
def test_a_line_has_the_covariance_of_linear_regression(wrap, absolute):
    (slope, offset), expected = np.polyfit(TIMES, TIMES + NOISE, 1, cov="unscaled" if absolute else True)
    found = jaxde.uncertainty(wrap(line), {"offset": offset, "slope": slope}, args=(TIMES + NOISE,), absolute=absolute)
    np.testing.assert_allclose(found.covariance, expected[::-1, ::-1], rtol=1e-7)
    np.testing.assert_allclose([found.stderr["slope"], found.stderr["offset"]], np.sqrt(np.diag(expected)), rtol=1e-7)
    assert found.correlation[0, 1] == pytest.approx(expected[0, 1] / np.sqrt(expected[0, 0] * expected[1, 1]))


@both_ways
@pytest.mark.parametrize(("centre", "unit"), [(0, 1), (1e6, 1), (0, 1e-7)])
def test_a_plain_value_is_a_negative_log_likelihood(wrap, centre, unit):
    sample = centre + unit * (NOISE - NOISE.mean())

    def normal(p):
        return 40 * jnp.log(p[1]) + jnp.sum((sample - p[0]) ** 2) / (2 * p[1] ** 2)

    found = jaxde.uncertainty(wrap(normal), [sample.mean(), sample.std()])
    np.testing.assert_allclose(found.stderr, sample.std() / np.sqrt([40, 80]), rtol=1e-4)


@both_ways
@pytest.mark.parametrize("form", [jaxde.Residuals, lambda r: (r**2).sum() / 2])
def test_what_the_data_cannot_determine_gets_inf_and_spoils_nothing_else(wrap, form):
    def product_and_unused(p):
        return form(p[0] * p[1] * TIMES + p[2] - TIMES - NOISE)

    (slope, offset), expected = np.polyfit(TIMES, TIMES + NOISE, 1, cov="unscaled")
    found = jaxde.uncertainty(wrap(product_and_unused), [3.0, slope / 3, offset, 0.2], absolute=True)
    np.testing.assert_allclose(found.stderr, [np.inf, np.inf, np.sqrt(expected[1, 1]), np.inf], rtol=1e-4)


@both_ways
def test_a_fit_with_no_residual_to_spare_says_nothing_of_its_noise(wrap):
    assert np.isinf(jaxde.uncertainty(wrap(lambda p: jaxde.Residuals(p - 1)), [1.0, 1.0]).stderr).all()


@both_ways
def test_complex_residuals_count_as_two(wrap):
    observed = (2 + 3j) + NOISE[:20] + 1j * NOISE[20:]
    fun = wrap(lambda p: jaxde.Residuals(p[0] + 1j * p[1] - observed))
    result = jaxde.minimize(fun, [-9.0, -9.0], 9, algorithm="de", max_evals=1500)
    np.testing.assert_allclose(result.x, [observed.real.mean(), observed.imag.mean()], atol=1e-4)
    expected = np.sqrt(np.sum(np.abs(observed - observed.mean()) ** 2) / 38 / 20)
    np.testing.assert_allclose(jaxde.uncertainty(fun, result.x).stderr, expected, rtol=1e-6)


def test_two_standard_errors_cover_the_truth_in_95_fits_of_100():
    def decay(p, heights):
        return jaxde.Residuals(p[0] * jnp.exp(-p[1] * TIMES) - heights)

    def is_covered(heights):
        x = jaxde.minimize(decay, [0.1, 0.1], 5, args=(heights,), max_evals=100).x
        return jnp.abs(x - np.array([2, 0.7])) < 2 * jaxde.uncertainty(decay, x, args=(heights,)).stderr

    data = 2 * np.exp(-0.7 * TIMES) + 0.1 * np.random.default_rng(1).normal(size=(1000, 40))
    np.testing.assert_allclose(jax.jit(jax.vmap(is_covered))(data).mean(axis=0), 0.95, atol=0.02)


@needs_shared
@pytest.mark.parametrize(("wrap", "rtol"), [wide(lambda fun: fun, 1e-4), wide(jaxde.on_host, 1e-3)])
def test_nists_certified_standard_errors(wrap, rtol):
    for it in datasets(SHARED / "nist"):
        found = jaxde.uncertainty(wrap(it.misfit), it.certified).stderr
        # Lanczos1's residuals are so small that the certified values' last digit changes them.
        noise = np.sqrt(np.sum(it.residuals(it.certified) ** 2) / it.least_sum) if it.name == "Lanczos1" else 1
        np.testing.assert_allclose(found / noise, it.stderr, rtol=rtol, err_msg=it.name)


@both_ways
@pytest.mark.parametrize(
    ("fun", "x", "message"),
    [(lambda p: jaxde.Constrained(p[0], ineq=p[0]), [1.0], "no constraints"), (lambda p: p[0], [np.nan], "x=")],
)
def test_what_has_no_error_bars_is_refused(wrap, fun, x, message):
    with pytest.raises(ValueError, match=message):
        jaxde.uncertainty(wrap(fun), x)
