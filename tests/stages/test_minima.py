"""`minima`, on functions whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from bench.kinds import minima as problems
from tests.support import quickly, sphere, spy, wide

HIMMELBLAU = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]


def listed(result):
    """In the order of their first coordinates."""
    x = np.asarray(result.minima.x)[np.isfinite(result.minima.fun)]
    return x[np.lexsort(np.round(x, 2).T[::-1])]


def in_a_square(formula, **settings):
    settings = {"algorithm": "de", "minima": 6, "max_evals": 6000} | settings
    return spy.minimize(lambda x: formula(x[..., 0], x[..., 1]), [-5.0, -5.0], 5, **settings)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda x, y: problems.himmelblau([x, y]), HIMMELBLAU),
        (lambda x, y: x**2 + (y**2 - 1) ** 2, [[0, -1], [0, 1]]),  # with a saddle between
        (lambda x, y: x**3 + y**2, [[-5, 0]]),  # with a level place on its slope
        (lambda x, y: 100 * (y - x**2) ** 2 + (1 - x) ** 2, [[1, 1]]),
        (lambda x, y: np.abs(x + y / 3 - 1) + np.abs(y), [[1, 0]]),
        (lambda x, y: np.minimum((x - 2) ** 2 + y**2, 1), [[2, 0]]),  # in a plateau
        (lambda x, y: np.where(np.abs(x) < 1, np.nan, (np.abs(x) - 2) ** 2 + y**2), [[-2, 0], [2, 0]]),
        (lambda x, y: -(x**2) - (y - 1) ** 2, [[-5, -5], [-5, 5], [5, -5], [5, 5]]),
    ],
)
@pytest.mark.slow
def test_each_minimum_is_listed_once_and_nothing_else_is(formula, expected):
    result = in_a_square(formula)
    np.testing.assert_allclose(listed(result), expected, atol=1e-3)
    values = np.asarray(result.minima.fun)
    np.testing.assert_array_equal(values[: len(expected)], formula(*np.asarray(result.minima.x).T)[: len(expected)])
    assert (
        np.all(values[:-1] <= values[1:])
        and values[0] == pytest.approx(float(result.fun), abs=1e-9)
        and result.nfev == 6000
    )


def test_with_more_minima_than_room_the_best_are_kept():
    result = in_a_square(lambda x, y: 3 * (x - 0.1) ** 2 / 100 - np.cos(2 * np.pi * x) + y**2)
    np.testing.assert_allclose(np.asarray(result.minima.x)[:, 0], [0, 1, -1, 2, -2, 3], atol=0.01)


@pytest.mark.slow
def test_a_checkpoint_keeps_them_when_the_budget_grows(tmp_path):
    def formula(x, y):
        return problems.himmelblau([x, y])

    settings = {"checkpoint": tmp_path / "run"}
    before = in_a_square(formula, max_evals=5990, **settings)
    np.testing.assert_array_equal(listed(in_a_square(formula, **settings)), listed(before))
    assert len(listed(before)) == 4


@pytest.mark.wide
@pytest.mark.parametrize("name", problems.PROBLEMS)
@pytest.mark.parametrize("x64", [False, True])
def test_the_default_finds_them_all_in_nine_runs_of_ten(name, x64):
    fun, side, count, level = problems.PROBLEMS[name]
    with jax.enable_x64(x64):
        found = jax.device_get(jaxde.minimize(fun, [-side] * 2, side, minima=count + 2, runs=10).minima)
    assert np.sum(np.sum(found.fun < level, axis=1) == count) >= 9
    assert all(problems.distinct(x[f < np.inf]) == np.sum(f < np.inf) for x, f in zip(found.x, found.fun, strict=True))


def outside_a_disc(x):
    return jaxde.Constrained(x[0] ** 2 + 4 * x[1] ** 2, ineq=1 - jnp.sum(x**2))


def two_roots(x):
    return jaxde.Residuals(jnp.stack([x[0] ** 2 - 1, x[1]]))


@pytest.mark.parametrize(
    ("fun", "settings"),
    [
        (outside_a_disc, {"algorithm": "de"}),
        wide(outside_a_disc, {"refine": True}),
        wide(two_roots, {"batch_size": 32}),
        wide(two_roots, {"algorithm": "cma-es", "refine": True}),
        wide(jaxde.on_host(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2), {"algorithm": "rdex", "x0": [0.5, 0.5]}),
    ],
)
@pytest.mark.slow
def test_it_works_with_other_kinds_of_problem(fun, settings):
    result = jaxde.minimize(fun, [-3.0, -3.0], 3, minima=4, max_evals=3000, **settings)
    np.testing.assert_allclose(listed(result), [[-1, 0], [1, 0]], atol=1e-3)


@pytest.mark.wide
@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_it_works_by_logarithms_under_vmap(plan, monkeypatch):
    monkeypatch.setenv("JAXDE_PLAN", plan)

    def search(far):
        def fun(p):
            return jnp.log(p["rate"] / 1e-3) ** 2 * (0.01 + jnp.log(p["rate"] / far) ** 2)

        return jaxde.minimize(fun, {"rate": 1e-5}, 1e5, log=True, minima=2, max_evals=1000, runs=2).best().minima.x

    np.testing.assert_allclose(jax.vmap(search)(jnp.array([1.0, 100.0]))["rate"], [[1e-3, 1], [1e-3, 100]], rtol=0.01)


@pytest.mark.quick
@pytest.mark.parametrize(
    "other", [{"integer": True}, {"stochastic": True}, {"spread": 1, "x0": [0] * 3}, {"target": 0}]
)
@pytest.mark.slow
def test_what_it_cannot_work_with_is_refused(other):
    with pytest.raises(ValueError, match=f"minima does not work with {next(iter(other))}"):
        quickly(sphere, minima=3, **other)
