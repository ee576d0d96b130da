"""Error bars, against closed forms, NIST's certified values and simulated fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench.kinds.nist import datasets
from tests.inference.fits import ended_at
from tests.support import SHARED, needs_shared, quickly, wide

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
def test_a_likelihood_has_the_inverse_of_its_hessian(wrap, centre, unit):
    sample = centre + unit * (NOISE - NOISE.mean())

    def normal(p):
        return 40 * jnp.log(p[1]) + jnp.sum((sample - p[0]) ** 2) / (2 * p[1] ** 2)

    found = jaxde.uncertainty(wrap(normal), [sample.mean(), sample.std()], likelihood=True)
    np.testing.assert_allclose(found.stderr, sample.std() / np.sqrt([40, 80]), rtol=1e-4)


@both_ways
@pytest.mark.parametrize("form", [jaxde.Residuals, lambda r: (r**2).sum() / 2])
def test_what_the_data_cannot_determine_gets_inf_and_spoils_nothing_else(wrap, form):
    def product_and_unused(p):
        return form(p[0] * p[1] * TIMES + p[2] - TIMES - NOISE)

    (slope, offset), expected = np.polyfit(TIMES, TIMES + NOISE, 1, cov="unscaled")
    kind = {"absolute" if form is jaxde.Residuals else "likelihood": True}
    for factor in (3, 3 + 1e-6):  # a search ends only near the valley's floor
        found = jaxde.uncertainty(wrap(product_and_unused), [factor, slope / 3, offset, 0.2], **kind)
        np.testing.assert_allclose(found.stderr, [np.inf, np.inf, np.sqrt(expected[1, 1]), np.inf], rtol=1e-4)
        assert not found.lacks_digits.any() and "not determined" in found.table()["note"][0]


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


@pytest.mark.slow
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
def test_a_fixed_variable_has_no_error_and_takes_no_degree_of_freedom(wrap):
    def parabola(p):
        return jaxde.Residuals(p[0] + p[1] * TIMES + p[2] * TIMES**2 - 1 - TIMES - NOISE)

    design = np.column_stack([TIMES, TIMES**2])
    free, (squares,) = np.linalg.lstsq(design, TIMES + NOISE)[:2]
    found = jaxde.uncertainty(wrap(parabola), ended_at([1, *free], [1, -9, -9], [1, 9, 9]))
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 38)
    np.testing.assert_allclose(found.stderr, [0, *expected], rtol=1e-6)
    assert np.array_equal(found.correlation[0], [1, 0, 0])
    with pytest.raises(ValueError, match="no minimum.*pass the result"):
        jaxde.uncertainty(wrap(parabola), [1, *free])


@both_ways
@pytest.mark.parametrize("c", [0, 1e-9])
def test_a_variable_on_its_bound_is_marked_and_held_there(wrap, c):
    def fun(p):
        (a, b, c), is_inside = p, (p[2] >= 0) & (abs(p[0] - 1) <= 0.0101)
        return jnp.where(
            is_inside, 50 * (a - 1) ** 2 + 50 * (b - 2) ** 2 + c * (1 + 30 * (a + b - 3)) + c**2 / 2, np.nan
        )

    found = jaxde.uncertainty(wrap(fun), ended_at([1, 2, c], [0.99, 1.99, 0], [1.01, 2.01, 1]), likelihood=True)
    np.testing.assert_allclose(found.stderr, [0.1, 0.1, np.nan], rtol=1e-5)
    assert found.on_bound.tolist() == [False, False, True] and "on a bound" in str(found).splitlines()[3]


@both_ways
def test_an_infinite_slope_on_a_bound_and_an_integer_spoil_nothing_else(wrap):
    def fun(p):
        return 2 * (p[0] - jnp.array([5.0, 1.0])[p[2].astype(int)]) ** 2 + jnp.sqrt(p[1])

    found = jaxde.uncertainty(wrap(fun), ended_at([1, 0, 1], 0, [9, 1, 1], integer=[0, 0, 1]), likelihood=True)
    np.testing.assert_allclose(found.stderr, [0.5, np.nan, np.nan], rtol=1e-5)


@both_ways
def test_masked_residuals_are_no_data(wrap):
    heights = np.where(np.arange(40) % 5 == 0, TIMES + NOISE, np.nan)
    line, expected = np.polyfit(TIMES[::5], heights[::5], 1, cov=True)
    fun = wrap(lambda p: jaxde.Residuals(jnp.where(np.isnan(heights), 0, p[0] * TIMES + p[1] - heights)))
    np.testing.assert_allclose(jaxde.uncertainty(fun, line).covariance, expected, rtol=1e-6)


@both_ways
def test_shares_that_add_to_1_have_the_multinomials_errors(wrap):
    counts = np.array([50, 30, 15, 5])

    def fun(p):
        return jaxde.Constrained(-jnp.sum(counts * jnp.log(p)), eq=jnp.sum(p) - 1, ineq=p[0] - 0.9)

    shares = counts / 100
    found = jaxde.uncertainty(wrap(fun), ended_at(shares, [1e-6] * 4, 1), likelihood=True)
    np.testing.assert_allclose(found.covariance, (np.diag(shares) - np.outer(shares, shares)) / 100, rtol=1e-4)
    assert not found.on_bound.any()


@both_ways
def test_a_constraints_curvature_counts_and_an_inequality_that_holds_the_fit_is_marked(wrap):
    def direction(p):
        return jaxde.Constrained(-25 * p[0] + (p[2] - 2) ** 2, eq=p[0] ** 2 + p[1] ** 2 - 1, ineq=p[2] - 1)

    found = jaxde.uncertainty(wrap(direction), ended_at([1, 0, 1], [-2] * 3, 2), likelihood=True)
    np.testing.assert_allclose(found.stderr, [0, 0.2, np.nan], atol=1e-5)
    assert found.on_bound.tolist() == [False, False, True]


@both_ways
def test_a_line_against_the_years_has_its_closed_form_in_float32(wrap, float32):
    years = np.arange(1990.0, 2021)
    heights = 0.1 * (years - 2000) + NOISE[:31]
    line, expected = np.polyfit(years, heights, 1, cov="unscaled")
    found = jaxde.uncertainty(wrap(lambda p: ((p[0] * years + p[1] - heights) ** 2).sum() / 2), line, likelihood=True)
    np.testing.assert_allclose(found.covariance, expected, rtol=2e-3)


def test_digits_that_run_out_are_told_apart_from_data_that_do(float32):
    years = np.arange(1990.0, 2021)
    cubic = jaxde.uncertainty(lambda p: jaxde.Residuals(jnp.polyval(p, years)), [0.0] * 4, absolute=True)
    assert cubic.lacks_digits.all() and np.isnan(cubic.stderr).all() and "float64" in str(cubic)
    for x in ([3, 1 / 3], [3, 0.3334]):
        product = jaxde.uncertainty(lambda p: jnp.sum(((p[0] * p[1] - 1) * TIMES) ** 2), x, likelihood=True)
        assert not product.lacks_digits.any() and np.isinf(product.stderr).all()


@pytest.mark.parametrize(("centre", "digits"), [(1e7, 17), (3.0, 6)])
@pytest.mark.parametrize("likelihood", [False, True])
def test_a_host_function_may_have_a_narrow_peak_far_away_or_print_few_digits(centre, digits, likelihood):
    places = np.linspace(-4, 4, 40)

    def model(p, xp=np):
        return 1 + p[0] * xp.exp(-(((places - (p[1] - centre)) / p[2]) ** 2) / 2)

    def printed(p):
        shown = np.vectorize(lambda number: float(f"{number:.{digits}g}"))
        misses = 10 * (shown(model(p)) - model(truth))
        return shown(138 + np.sum(misses**2) / 2) if likelihood else jaxde.Residuals(misses)

    truth = np.array([2, centre, 1])
    jacobian = 10 * jax.jacfwd(model)(truth, jnp)
    found = jaxde.uncertainty(jaxde.on_host(printed), truth, absolute=not likelihood, likelihood=likelihood)
    np.testing.assert_allclose(found.stderr, np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))), rtol=0.05)


def test_a_result_with_runs_gives_its_best_and_under_vmap_a_point_that_is_no_minimum_gives_nan():
    heights = TIMES + NOISE
    fits = quickly(line, {"offset": -9, "slope": -9}, 9, args=(heights,), runs=3)
    errors = jaxde.uncertainty(line, fits, args=(heights,))
    expected = np.sqrt(np.diag(np.polyfit(TIMES, heights, 1, cov=True)[1]))[::-1]
    table = errors.table()
    assert table["name"].tolist() == ["offset", "slope"] and np.allclose(table["stderr"], expected)
    both = jax.vmap(lambda data: jaxde.uncertainty(line, fits, args=(data,)))(np.stack([heights, heights + 1]))
    np.testing.assert_allclose(both.table()["stderr"], [*expected, np.nan, np.nan])
    with pytest.raises(ValueError, match="no minimum.*same args"):
        jaxde.uncertainty(line, fits, args=(heights + 1,))


@both_ways
@pytest.mark.parametrize(
    ("fun", "x", "likelihood", "message"),
    [
        (lambda p: p[0] ** 2, [0.0], False, "Residuals.*likelihood=True"),
        (jaxde.Residuals, [0.0], True, "absolute=True"),
        (lambda p: p[0], [np.nan], True, "x="),
        (lambda p: p[0] ** 2 - p[1] ** 2, [0.0, 0.0], True, "saddle"),
        (lambda p: jnp.log(p[0]), [-1.0], True, "fails|no finite value"),
    ],
)
def test_what_has_no_error_bars_is_refused(wrap, fun, x, likelihood, message):
    with pytest.raises(ValueError, match=message):
        jaxde.uncertainty(wrap(fun), x, likelihood=likelihood)


@pytest.mark.parametrize("is_determined", [True, False])
def test_a_likelihood_with_only_first_derivatives_gets_its_error_bars(is_determined):
    @jax.custom_jvp
    def exp(x):
        return jax.pure_callback(np.exp, x, x, vmap_method="expand_dims")

    exp.defjvps(lambda change, _, x: change * jax.pure_callback(np.exp, x, x, vmap_method="expand_dims"))

    def poisson(p):
        logs = p if is_determined else jnp.stack([p[0] + p[1]] * 2)
        return jnp.sum(exp(logs) - 25 * logs)

    best = np.log([25.0, 25.0]) if is_determined else np.array([1.0, np.log(25) - 1])
    found = jaxde.uncertainty(poisson, best, likelihood=True)
    np.testing.assert_allclose(found.stderr, 0.2 if is_determined else np.inf, rtol=1e-6)
