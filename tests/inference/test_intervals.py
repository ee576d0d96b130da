"""Intervals, against closed forms and against profiles on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxde
from bench.kinds import intervals as measured
from bench.kinds.nist import datasets
from tests.inference.fits import ended_at
from tests.support import SHARED, compiling_nothing, needs_shared, slow

TIMES = np.linspace(0, 4, 8)
HEIGHTS = TIMES + np.random.default_rng(0).normal(size=8)
DESIGN = np.column_stack([np.ones(8), TIMES])
ALL, FEW = np.ones(8, bool), np.arange(8) % 2 == 0


def line(p, heights=HEIGHTS, counts=ALL):
    return jaxde.Residuals(jnp.where(counts, p["offset"] + p["slope"] * TIMES - heights, 0))


def host_line(p, heights=HEIGHTS, counts=ALL):
    return jaxde.Residuals(np.where(counts, p["offset"] + p["slope"] * TIMES - heights, 0))


def fit_of(heights=HEIGHTS, counts=ALL, upper=50):
    offset, slope = np.linalg.lstsq(DESIGN[counts], heights[counts])[0]
    return ended_at(
        {"offset": offset, "slope": min(slope, upper)}, {"offset": -50, "slope": -50}, {"offset": 50, "slope": upper}
    )


def closed_form(rows, heights=HEIGHTS, counts=ALL, level=0.95, absolute=False):
    (best, (squares,)), freedom = np.linalg.lstsq(DESIGN[counts], heights[counts])[:2], counts.sum() - 2
    errors = np.sqrt(np.diag(rows @ np.linalg.inv(DESIGN[counts].T @ DESIGN[counts]) @ rows.T))
    factor = (
        stats.norm.isf((1 - level) / 2)
        if absolute
        else stats.t.isf((1 - level) / 2, freedom) * np.sqrt(squares / freedom)
    )
    return rows @ best - factor * errors, rows @ best + factor * errors


def check(found, expected, notes=""):
    table, (lower, upper) = found.table(), np.array(expected, float)
    assert np.all(np.abs([table["lower"] - lower, table["upper"] - upper]) <= 0.003 * (upper - lower)), found
    assert np.all(table["note"] == notes), found


@pytest.fixture(scope="module")
def of_line():
    return jaxde.intervals(line, fit_of(), args=(HEIGHTS, ALL))


def test_a_line_has_students_intervals_which_are_reached_at_allowed_points(of_line):
    check(of_line, closed_form(np.eye(2)))
    sums = jax.vmap(jax.vmap(lambda p: jnp.sum(line(p).r ** 2)))(of_line.points)
    assert np.all((sums <= of_line.limit * (1 + 1e-12)) & (sums > 0.99 * of_line.limit))
    assert of_line.points["slope"][1, 1] == of_line.upper["slope"] and of_line.nfev < 5 * 1000


def test_new_data_compile_nothing_and_masked_residuals_are_no_data(of_line, capsys):
    fit = fit_of(2 * HEIGHTS, FEW)
    with compiling_nothing():
        found = jaxde.intervals(line, fit, args=(2 * HEIGHTS, FEW), progress=True)
    check(found, closed_form(np.eye(2), 2 * HEIGHTS, FEW))
    assert "11 of 11 rounds" in capsys.readouterr().err


def test_an_end_that_the_box_cuts_short_is_marked(of_line):
    lower, upper = closed_form(np.eye(2))
    cut = 0.4 * lower[1] + 0.6 * upper[1]
    found = jaxde.intervals(line, fit_of(upper=cut), args=(HEIGHTS, ALL))
    assert found.upper["slope"] == pytest.approx(cut) and found.lower["offset"] > lower[0] + 0.1
    assert found.table()["note"].tolist() == ["lower end ran into the box", "upper end ran into the box"]
    assert "ran into the box" in str(found)


def test_a_better_point_is_handed_over_in_place_of_intervals(of_line):
    found = jaxde.intervals(line, fit_of(), args=(HEIGHTS + 1, ALL))
    best = fit_of(HEIGHTS + 1).x
    assert found.found_better and np.isnan(jax.tree.leaves((found.lower, found.upper))).all()
    np.testing.assert_allclose(jax.tree.leaves(found.x), jax.tree.leaves(best), atol=0.01)
    assert "fits better" in str(found) and set(found.table()["note"]) == {"a better fit was found"}


def test_they_make_a_table_and_a_plot(of_line):
    frame = pd.DataFrame(of_line.table()).set_index("name")
    assert frame.loc["slope", "upper"] == of_line.upper["slope"] and str(of_line).startswith("95% intervals\nname")
    ax = of_line.plot(Figure().subplots())
    bars = np.array(ax.collections[0].get_segments())[..., 0]
    assert np.array_equal(bars, frame[["lower", "upper"]]) and ax.get_yticklabels()[1].get_text() == "slope"


@pytest.mark.slow
@pytest.mark.parametrize("fun", [line, jaxde.on_host(host_line, workers=2)], ids=["jax", "workers"])
def test_a_band_has_its_closed_form(fun, float32):
    times = np.array([6.0, -1.0, 2.0])
    found = jaxde.intervals(fun, fit_of(), of=lambda p: p["offset"] + p["slope"] * times, level=0.68, absolute=True)
    check(found, closed_form(np.vander(times, 2, increasing=True), level=0.68, absolute=True))
    band = found.plot(Figure().subplots(), along=times).collections[0].get_paths()[0].vertices
    assert {(6, found.upper[0].item()), (-1, found.lower[1].item())} <= set(map(tuple, band.tolist()))


@pytest.mark.slow
def test_a_budget_that_is_too_small_is_kept_to_and_leaves_the_ends_unsettled():
    found = jaxde.intervals(jaxde.on_host(host_line), fit_of(), max_evals=30)
    assert found.nfev <= 5 * 30 and set(found.table()["note"]) == {"lower end not settled; upper end not settled"}


@pytest.mark.slow
def test_it_covers_both_basins_and_finds_a_deeper_one_inside_jit_and_vmap():
    def wells(p, depth):
        return jnp.minimum(50 * jnp.sum((p - 1) ** 2), depth + 8 * jnp.sum((p - np.array([-3, 4])) ** 2))

    fit, depths = ended_at([1, 1], [-6, -6], 6), np.array([1.0, 3.0, -1.0])
    found = jax.jit(jax.vmap(lambda depth: jaxde.intervals(wells, fit, args=(depth,), likelihood=True)))(depths)
    near, far = np.sqrt(stats.chi2.ppf(0.95, 1) / 100), np.sqrt((stats.chi2.ppf(0.95, 1) / 2 - 1) / 8)
    np.testing.assert_allclose(found.lower, [[-3 - far, 1 - near], [1 - near] * 2, [np.nan] * 2], atol=2e-3)
    np.testing.assert_allclose(found.upper, [[1 + near, 4 + far], [1 + near] * 2, [np.nan] * 2], atol=2e-3)
    np.testing.assert_allclose(found.x, [[1, 1], [1, 1], [-3, 4]], atol=0.01)
    assert found.found_better.tolist() == [False, False, True] and found.table()["run"].tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("wrap", [slow(lambda fun: fun), slow(jaxde.on_host)], ids=["jax", "host"])
def test_shares_by_their_logarithms_under_an_equality_have_the_binomials_profile(wrap):
    counts, grid = np.array([12, 7, 1]), np.linspace(1e-4, 1 - 1e-4, 100_000)[:, None]
    fun = wrap(lambda p: jaxde.Constrained(-jnp.sum(counts * jnp.log(p)), eq=jnp.sum(p) - 1, eq_tol=1e-6))
    rises = stats.binom.logpmf(counts, 20, counts / 20) - stats.binom.logpmf(counts, 20, grid)
    inside = np.where(2 * rises <= stats.chi2.ppf(0.95, 1), grid, np.nan)
    found = jaxde.intervals(fun, ended_at(counts / 20, [1e-9] * 3, 1, log=True), likelihood=True)
    check(found, (np.nanmin(inside, axis=0), np.nanmax(inside, axis=0)))


@pytest.mark.slow
def test_kinks_integers_fixed_and_undetermined_variables_need_nothing_special():
    def fun(p):
        return 2 * jnp.abs(p[0] - p[1] / 2) + (p[1] - 4) ** 2 / 4 + p[2] + 0 * p[3]

    found = jaxde.intervals(
        fun, ended_at([2, 4, 1, 1], [-9, 0, 1, 0], [9, 9, 1, 5], integer=[0, 1, 0, 0]), likelihood=True
    )
    reach, both = 1 + (stats.chi2.ppf(0.95, 1) / 2 - 1) / 2, "lower end ran into the box; upper end ran into the box"
    check(found, ([2 - reach, 2, 1, 0], [2 + reach, 6, 1, 5]), np.array(["", "", both, both]))


@pytest.mark.wide
@needs_shared
def test_nists_fits_have_scipys_profiles():
    assert all(measured.beside_scipy(it).is_right for it in datasets(SHARED / "nist"))


@pytest.mark.wide
def test_they_cover_the_truth_in_95_fits_of_100():
    assert np.all(np.abs(measured.coverage()["intervals"] - 0.95) <= 0.03)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"result": {"offset": 0, "slope": 1}}, TypeError, "what minimize returned"),
        ({"fun": lambda p: p["slope"] ** 2}, ValueError, "Residuals.*likelihood=True"),
        ({"level": 95}, ValueError, "level=95"),
        ({"of": 3}, TypeError, "not callable"),
        ({"of": lambda p: {"name": "text"}}, ValueError, "of returned"),
        ({"of": lambda p: p["slope"] * np.ones(2001)}, ValueError, "2,000"),
        ({"fun": lambda p: jaxde.Residuals(jax.pure_callback(np.sin, p["slope"], p["slope"]))}, TypeError, "on_host"),
        ({"args": (HEIGHTS * np.nan, ALL)}, ValueError, "fails at the fit"),
    ],
)
def test_what_has_no_intervals_is_refused(given, error, message):
    with pytest.raises(error, match=message):
        jaxde.intervals(**{"fun": line, "result": fit_of()} | given)


def test_they_have_no_derivative():
    with pytest.raises(TypeError, match="no derivatives"):
        jax.grad(lambda heights: jaxde.intervals(line, fit_of(), args=(heights,)).upper["slope"])(HEIGHTS)


@pytest.mark.parametrize("is_on_host", [slow(False), slow(True)])
def test_an_end_that_failures_cut_short_is_marked(is_on_host):
    best = dict(zip(("offset", "slope"), np.linalg.lstsq(DESIGN, HEIGHTS)[0], strict=True))
    xp, edge = np if is_on_host else jnp, best["slope"] + 0.05

    def gives_up(p):
        return jaxde.Residuals(xp.where(p["slope"] > edge, np.nan, p["offset"] + p["slope"] * TIMES - HEIGHTS))

    found = jaxde.intervals(
        jaxde.on_host(gives_up) if is_on_host else gives_up, ended_at(best, -9, {"offset": 9, "slope": 9})
    )
    assert found.upper["slope"] == pytest.approx(edge, abs=0.005)
    # The least offset needs a greater slope, so it is cut short too.
    assert list(found.table()["note"]) == [f"{side} end ran into failures of fun" for side in ("lower", "upper")]
