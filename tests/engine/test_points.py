"""`keep_points`, `History.x` and `known`, against what the objective itself saw."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import LOWER, UPPER, host_sphere, quickly, sphere, wide

DE = {"algorithm": "de", "max_evals": 300}


def rastrigin(x):
    return np.sum((x - 0.3) ** 2 + 1 - np.cos(12 * (x - 0.3)))


def watched(formula=rastrigin, lower=LOWER, upper=UPPER, **settings):
    """The result of a host function, which is called on no idle lane, and the points that it got."""
    seen = []
    result = jaxde.minimize(jaxde.on_host(lambda x: seen.append(x.copy()) or formula(x)), lower, upper, **settings)
    return result, np.reshape(seen, (len(seen), len(lower)))


def shared(some, others):
    return set(map(tuple, np.asarray(some).tolist())) & set(map(tuple, np.asarray(others).tolist()))


def test_the_points_are_the_evaluations_in_order_and_the_history_has_the_best_of_them():
    def fails_at_times(x):
        return np.nan if x[0] < -0.5 else rastrigin(x)

    result, seen = watched(fails_at_times, keep_points=True, history=7, **DE)
    values = np.nan_to_num(list(map(fails_at_times, seen)), nan=np.inf)
    np.testing.assert_array_equal(result.points.x, seen)
    np.testing.assert_array_equal(result.points.fun, values)
    np.testing.assert_array_equal(result.points.violation, np.where(values < np.inf, 0, np.inf))
    np.testing.assert_array_equal(result.history.x, [seen[np.argmin(values[:n])] for n in result.history.nfev])


def test_they_last_through_a_checkpoint_whose_budget_grows(tmp_path):
    settings = DE | {"keep_points": True, "history": 7, "checkpoint": tmp_path / "run"}
    whole = watched(**settings | {"checkpoint": None})[0]
    stopped = watched(callback=lambda result: result.nfev > 100, **settings)[0]
    np.testing.assert_array_equal(stopped.points.x, whole.points.x[: stopped.nfev])
    jax.tree.map(np.testing.assert_array_equal, watched(**settings)[0], whole)
    longer = watched(**settings | {"max_evals": 600})[0]
    np.testing.assert_array_equal(longer.points.x[:300], whole.points.x)
    np.testing.assert_array_equal(longer.points.fun, list(map(rastrigin, np.asarray(longer.points.x))))
    np.testing.assert_array_equal(longer.history.fun, list(map(rastrigin, np.asarray(longer.history.x))))


@pytest.mark.parametrize("max_time", [None, 1e6], ids=["stepped", "fused"])
def test_a_long_search_loses_none_between_its_pages(max_time, tmp_path):
    settings = {"algorithm": "de", "max_evals": 20_000, "runs": 3, "batch_size": 8, "keep_points": True}
    whole = jax.jit(lambda: quickly(sphere, **settings))()
    settings |= {"max_time": max_time, "checkpoint": tmp_path / "run"}
    stopped = quickly(sphere, callback=lambda result: result.nfev[0] > 1500, **settings)
    result = quickly(sphere, **settings)
    assert 1500 < stopped.nfev[0] < 2000
    np.testing.assert_array_equal(stopped.points.x, result.points.x[:, : stopped.nfev[0]])
    np.testing.assert_allclose(result.points.fun, host_sphere(np.asarray(result.points.x)), atol=1e-6, rtol=1e-5)
    np.testing.assert_allclose(result.points.x[:, :100], whole.points.x[:, :100], atol=1e-5)
    np.testing.assert_array_equal(result.points.fun.min(axis=1), result.fun)
    assert len(np.unique(result.points.x[0, :2000], axis=0)) > 1500


def test_under_jit_the_rows_that_a_run_does_not_reach_are_inf():
    def cornered(p):
        return jaxde.Constrained(sphere(p["x"]), ineq=p["x"][0])

    search = jax.jit(lambda: quickly(cornered, {"x": LOWER}, 1, runs=2, target=0.1, keep_points=True))
    result = jax.device_get(search())
    points = result.points
    for x, fun, violation, count in zip(points.x["x"], points.fun, points.violation, result.nfev, strict=True):
        np.testing.assert_allclose([fun[:count], violation[:count]], [host_sphere(x[:count]), x[:count, 0].clip(0)])
        assert len(fun) == 3000 > count and np.isinf(fun[count:]).all()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"keep_points": True, "max_evals": 2e9, "runs": 100}, MemoryError, "keep_points"),
        ({"known": np.zeros((3, 3))}, TypeError, "pair of stacked points"),
        ({"known": (np.zeros((5, 2)), np.zeros(5))}, ValueError, "known has points of shape"),
        ({"known": (np.zeros((5, 3)), np.zeros(4))}, ValueError, "5 points but 4 values"),
    ],
)
def test_a_mistake_is_refused_at_once(settings, error, message):
    with pytest.raises(error, match=message):
        quickly(sphere, **settings)


@pytest.mark.parametrize("algorithm", ["de", "auto", *map(wide, ["rde", "rdex", "cma-es", "mlshade-rl", "ihde2"])])
@pytest.mark.slow
def test_a_second_search_evaluates_no_known_point_and_beats_a_fresh_one(algorithm):
    wins = []
    for key in range(20):
        settings = {"algorithm": algorithm, "max_evals": 150, "key": key}
        first, points = watched(**settings)
        second, seen = watched(known=(points, list(map(rastrigin, points))), **settings)
        assert not shared(points, seen) and len(seen) == second.nfev == 150 and second.fun <= first.fun
        wins.append(second.fun < watched(**settings | {"key": 100 + key})[0].fun)
    assert sum(wins) >= 13


@pytest.mark.slow
def test_an_evolution_learns_from_more_than_the_best_known_point():
    first = quickly(sphere, max_evals=1000, keep_points=True)
    best = first.x[None], first.fun[None]
    with_all, with_best = (quickly(sphere, max_evals=600, known=it, runs=8).fun for it in (first.points, best))
    assert np.median(with_all) < np.median(with_best) / 10


def test_a_known_point_may_be_the_result_but_not_one_outside_the_box_or_one_that_failed():
    known = np.array([[0.5] * 3, [2.0] * 3, [0.1] * 3]), [-1.0, -2.0, np.nan]
    result = quickly(sphere, known=known, target=0)
    assert (result.fun, result.nfev, result.status) == (-1, 0, jaxde.Status.TARGET) and np.all(result.x == 0.5)


@pytest.mark.wide
@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_known_points_may_be_traced_and_have_constraints(plan, monkeypatch):
    monkeypatch.setenv("JAXDE_PLAN", plan)

    def cornered(x):
        return jaxde.Constrained(sphere(x[:2]) + jnp.log(x[2]) ** 2, ineq=x[0])

    def twice(key):
        settings = {"key": key, "max_evals": 200, "keep_points": True, "log": [0, 0, 1]}
        first = jaxde.minimize(cornered, [-1, -1, 0.1], 2, **settings)
        return first, jaxde.minimize(cornered, [-1, -1, 0.1], 2, known=first.points, **settings)

    first, second = jax.vmap(twice)(jnp.arange(2))
    assert not any(map(shared, first.points.x, second.points.x)) and np.all(second.fun <= first.fun)
    np.testing.assert_allclose(second.fun, 0.09, rtol=1e-6)
    with pytest.raises(ValueError, match="fun has constraints"):
        quickly(cornered, known=(np.zeros((1, 3)), [0.0]))


def test_among_integers_it_tries_just_the_points_that_are_not_known():
    grid = np.array(list(itertools.product(range(4), repeat=3)), float)
    settings = {"integer": True, "known": (grid[10:], host_sphere(grid[10:]))} | DE
    result, seen = watched(host_sphere, [0] * 3, 3, **settings)
    assert sorted(seen.tolist()) == grid[:10].tolist() and result.status == jaxde.Status.EXHAUSTED
    assert not shared(jaxde.minimize(sphere, [0] * 3, 3, keep_points=True, **settings).points.x, grid[10:])
