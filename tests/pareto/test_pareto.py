"""What `pareto` promises, on problems whose fronts are known."""

import inspect
import itertools
import time

import jax
import jax.numpy as jnp
import matplotlib
import moocore
import numpy as np
import pandas
import pytest

import jaxde
from tests.support import LOWER, UPPER, slow

SETTINGS = {"size": 30, "max_evals": 3000}


def two_targets(x, apart=0.5):
    """The front is the line between them, on which the roots of the two add up to the distance."""
    return {"left": ((x + apart) ** 2).sum(-1), "right": ((x - apart) ** 2).sum(-1)}


def front_of(fun=two_targets, lower=LOWER, upper=UPPER, **settings):
    return jaxde.pareto(fun, lower, upper, **SETTINGS | settings)


def rows_of(front):
    leaves = [np.reshape(leaf, (len(front.found), -1)) for leaf in jax.tree.leaves(front.fun)]
    return np.hstack(leaves)[np.asarray(front.found)]


def is_on_the_line(front, apart=0.5):
    roots = np.sqrt(rows_of(front)) / (2 * apart * np.sqrt(3))
    is_close, is_whole = np.all(roots.sum(axis=1) < 1.04), np.all(roots.min(axis=0) < 0.05)
    return is_close and is_whole and np.diff(roots[:, 0]).max() < 0.15


def keeps_its_promises(front, fun):
    f, found = rows_of(front), np.asarray(front.found)
    again = [jax.tree.leaves(fun(jax.tree.map(lambda leaf, i=i: leaf[i], front.x))) for i in range(len(f))]
    np.testing.assert_allclose(f, [np.hstack(row) for row in again], rtol=1e-12, atol=1e-14)
    is_padded = all(np.all(leaf[~found] == np.inf) for leaf in jax.tree.leaves((front.fun, front.violation)))
    return (
        is_padded and found[: len(f)].all() and len(moocore.filter_dominated(f)) == len(np.unique(f, axis=0)) == len(f)
    )


@pytest.mark.quick
def test_it_finds_the_whole_front():
    front = front_of()
    assert is_on_the_line(front) and keeps_its_promises(front, two_targets)
    assert front.found.all() and front.success and front.nfev == 3000 and front.status == jaxde.Status.MAX_EVALS


def test_units_do_not_matter():
    def rescaled(x):
        return {"left": 2.0**40 * two_targets(x)["left"], "right": 2.0**-40 * two_targets(x)["right"]}

    np.testing.assert_array_equal(front_of(rescaled).x, front_of().x)


@pytest.mark.slow
def test_float32_holds_objectives_of_any_size(float32):
    front = front_of(lambda x: 3e38 * jnp.stack([x[0], -x[0] + (x[1] ** 2 + x[2] ** 2) * (x[0] + 1) / 3]))
    assert front.fun.dtype == np.float32 and front.found.all() and np.ptp(front.x[:, 0]) > 1.99
    assert np.diff(front.x[:, 0]).max() < 0.3 and np.median(np.abs(front.x[:, 1:])) < 0.05


@pytest.mark.parametrize("objectives", [slow(3), slow(8)])
def test_more_objectives_reach_their_sphere(objectives):
    def sphere(x):
        direction = x[:objectives] + 1e-9
        return (1 + jnp.sum((x[objectives:] - 0.3) ** 2)) * direction / jnp.linalg.norm(direction)

    front = front_of(sphere, [0.0] * (objectives + 3), 1, max_evals=10_000)
    assert keeps_its_promises(front, sphere) and np.median(np.linalg.norm(front.fun, axis=1)) < 1.02
    assert (np.ptp(front.fun, axis=0) > 0.75).all()


def test_a_nan_in_any_objective_fails_the_point():
    def fragile(x):
        return two_targets(x) | {"right": jnp.where(x[0] < 0, jnp.nan, two_targets(x)["right"])}

    front = front_of(fragile)
    assert keeps_its_promises(front, fragile) and 0 <= front.x[:, 0].min() < 0.01


def test_if_every_point_fails_the_front_is_empty():
    front = front_of(lambda x: {"left": x[0], "right": -jnp.inf * (2 + x[1])})
    assert not front.found.any() and not front.success and front.status == jaxde.Status.ALL_FAILED
    assert np.all(np.abs(front.x) <= 1) and front.hypervolume(1) == 0 and "every evaluation was NaN" in str(front)


def outside_a_ball(x, radius):
    return jaxde.Constrained(x[:2] + 1, ineq=radius**2 - jnp.sum((x[:2] + 1) ** 2), eq=x[2] - x[0])


@pytest.mark.slow
def test_the_front_may_lie_along_constraints():
    front = front_of(outside_a_ball, args=(1.0,), max_evals=20_000)
    radii = np.linalg.norm(front.fun, axis=1)
    assert front.success and front.found.all() and np.abs(front.x[:, 2] - front.x[:, 0]).max() <= 1e-4
    assert radii.min() >= 1 - 1e-12 and np.median(radii) < 1.005 and np.ptp(front.fun, axis=0).min() > 0.9


@pytest.mark.slow
def test_if_nothing_is_feasible_it_says_so_and_has_the_least_violating_point():
    front = front_of(outside_a_ball, args=(3.0,), max_evals=20_000)
    assert not front.success and front.found.sum() == 1 and front.violation[0] == pytest.approx(0.5)
    assert np.allclose(front.x, 1, atol=1e-3) and "no feasible point" in front.message in str(front)
    assert front.hypervolume(9) == 0 and list(front.table()) == [
        "fun[0]",
        "fun[1]",
        "violation",
        "x[0]",
        "x[1]",
        "x[2]",
    ]


def order(x):
    price, days = np.array([3.0, 1.0, 7.0, 2.0])[int(x["maker"])], np.array([20.0, 70.0, 9.0, 40.0])[int(x["maker"])]
    return [price * x["lines"] + 5 * x["shifts"] ** 2, days / x["lines"] / x["shifts"]]


@pytest.mark.slow
def test_integers_and_labels_give_the_front_of_an_enumeration():
    lower, upper = {"lines": 1, "maker": 0, "shifts": 1}, {"lines": 9, "maker": 3, "shifts": 3}
    grid = itertools.product(*(range(lower[name], upper[name] + 1) for name in lower))
    every = np.array([order(dict(zip(lower, x, strict=True))) for x in grid])
    exact = np.unique(moocore.filter_dominated(every), axis=0)
    marks = {"integer": {"lines": True, "shifts": True}, "categorical": {"maker": True}}
    front = front_of(jaxde.on_host(order), lower, upper, size=60, **marks)
    assert np.array_equal(rows_of(front), exact) and (front.nfev, front.status) == (108, jaxde.Status.EXHAUSTED)


@pytest.mark.slow
def test_logarithms_and_starts():
    def decades(x):
        return jnp.sum((jnp.log10(x) + 6) ** 2), jnp.sum((jnp.log10(x) + 4) ** 2)

    starts = np.geomspace(1e-6, 1e-4, 70)[:, None] * np.ones(2)
    given = front_of(decades, [1e-9] * 2, 1, log=True, x0=starts, max_evals=70, size=70)
    np.testing.assert_array_equal(given.x, starts)
    found = front_of(decades, [1e-9] * 2, 1, log=True)
    assert np.sqrt(found.fun).sum(axis=1).max() < 1.04 * np.sqrt(8) and keeps_its_promises(found, decades)


def test_runs_differ_and_their_merged_front_is_no_worse():
    fronts = front_of(runs=3)
    merged, volumes = fronts.best(), fronts.hypervolume({"left": 3, "right": 3})
    assert len(set(volumes)) == 3 and volumes.min() < merged.hypervolume(3) < 7.5  # the whole front's is 7.5
    assert is_on_the_line(merged) and keeps_its_promises(merged, two_targets) and merged.best() is merged
    np.testing.assert_array_equal(fronts.x[0], front_of().x)
    assert pandas.DataFrame(fronts.table()).groupby("run").size().tolist() == [30] * 3


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_inside_jit_and_vmap(plan, monkeypatch):
    monkeypatch.setenv("JAXDE_PLAN", plan)
    distances = jnp.array([0.2, 0.7])
    fronts = jax.jit(jax.vmap(lambda apart: front_of(args=(apart,), runs=2)))(distances).best()
    assert all(is_on_the_line(jax.tree.map(lambda leaf, i=i: leaf[i], fronts), distances[i]) for i in range(2))


@pytest.mark.slow
def test_it_has_no_derivative():
    with pytest.raises(NotImplementedError):
        jax.grad(lambda apart: front_of(args=(apart,)).fun["left"][3])(0.5)


@pytest.mark.parametrize("batch_size", [slow(1), slow(301)])
def test_a_host_function_gets_whole_batches_and_only_its_points_are_reported(batch_size):
    batches = []

    def watched(x):
        batches.append(x.copy())
        return two_targets(x)

    front = front_of(jaxde.on_host(watched, vectorized=True), batch_size=batch_size, max_evals=6020)
    assert {len(batch) for batch in batches} == {batch_size} and len(batches) == 6020 // batch_size
    assert {*map(tuple, front.x)} <= {*map(tuple, np.vstack(batches))} and is_on_the_line(front)
    assert isinstance(front.x, np.ndarray) and keeps_its_promises(front, two_targets)


@pytest.mark.slow
def test_workers_and_failures_before_the_first_success(float32):
    def rarely(x):
        return jaxde.Constrained((x[0], 1e9 - x[0] + x[1] ** 2), ineq=x[2]) if x[0] > 0.9 else np.nan

    front = front_of(jaxde.on_host(rarely, workers=2), max_evals=1000, runs=2).best()
    assert front.fun.dtype == np.float64 and front.found.all() and keeps_its_promises(front, lambda x: rarely(x).f)
    assert front.x[:, 0].min() < 0.91 and front.x[:, 2].max() <= 0 and np.abs(front.x[:, 1]).max() < 0.2


@pytest.mark.parametrize("wrap", [lambda fun: fun, slow(jaxde.on_host)], ids=["jax", "host"])
def test_a_checkpoint_resumes_and_extends(wrap, tmp_path):
    fun, path = wrap(two_targets), tmp_path / "front.npz"
    stopped = front_of(fun, checkpoint=path, callback=lambda so_far: so_far.nfev > 1000)
    assert 1000 < stopped.nfev < 1500 and stopped.status == jaxde.Status.CALLBACK
    resumed, again = (front_of(fun, checkpoint=path) for _ in range(2))
    np.testing.assert_array_equal(resumed.x, front_of(fun).x)
    np.testing.assert_array_equal(resumed.fun["left"], again.fun["left"])
    longer = front_of(fun, checkpoint=path, max_evals=3100)
    assert longer.nfev == 3100 and longer.hypervolume(3) > 0.999 * resumed.hypervolume(3)
    with pytest.raises(ValueError, match="differs in its size"):
        front_of(fun, checkpoint=path, max_evals=3100, size=20)


def test_ctrl_c_has_the_front_so_far(capsys):
    def press(so_far):
        if so_far.nfev > 500:
            raise KeyboardInterrupt

    with pytest.raises(jaxde.Interrupted) as stop:
        front_of(callback=press, progress=True)
    assert keeps_its_promises(stop.value.result, two_targets) and stop.value.result.message == "interrupted"
    assert "not dominated" in capsys.readouterr().err


@pytest.mark.slow
def test_a_time_limit_ends_it():
    def slowly(x):
        time.sleep(0.001)
        return two_targets(x)

    front = front_of(jaxde.on_host(slowly), max_evals=None, max_time=1)
    assert front.status == jaxde.Status.MAX_TIME and front.nfev < 1200 and keeps_its_promises(front, two_targets)


def test_it_prints_and_plots():
    matplotlib.use("agg")
    front = front_of()
    assert str(front).splitlines()[1].split() == ["left", "right", "x[0]", "x[1]", "x[2]"]
    axes = front.plot()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("left", "right")
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), rows_of(front))


@pytest.mark.slow
def test_names_stay_as_they_are_and_residuals_are_one_objective():
    matplotlib.use("agg")
    fronts = front_of(
        lambda p: {"run": jaxde.Residuals(p["a"] - 1), "$a_$": p["a"][0], "b": -p["b"]},
        0,
        {"a": [2, 2], "b": 1},
        runs=2,
    )
    assert list(fronts.table()) == ["run", "$a_$", "b", "fun.run", "a[0]", "a[1]", "x.b"]
    np.testing.assert_allclose(fronts.fun["run"], np.sum((fronts.x["a"] - 1) ** 2, axis=-1))
    axes = fronts.plot()
    axes.figure.canvas.draw()
    assert len(axes.lines) == 60 and len(axes.get_xticklabels()) == 3


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: front_of(jnp.sum), ValueError, "For one, call minimize"),
        (lambda: front_of(lambda x: jnp.tile(x, 9)), ValueError, "2 to 16 objectives"),
        (lambda: front_of(lambda x: {"a": x[0], "b": "cheap"}), TypeError, "real numbers"),
        (lambda: front_of(lambda x: [x[0], jaxde.Constrained(x[1], x[2])]), TypeError, "inside one Constrained"),
        (lambda: front_of(jaxde.on_host(lambda x: {"ab"[int(x[0] > 0)]: x[:2]})), ValueError, "keep to one form"),
        (lambda: front_of(jaxde.on_host(lambda x: list(x[:, :2]), vectorized=True)), TypeError, "stack it"),
        (lambda: front_of(size=10**6), ValueError, "size=1000000 is not allowed"),
        (lambda: front_of(target=0), TypeError, "a front has many"),
        (lambda: front_of().hypervolume([3, 3]), ValueError, "each of left, right"),
        (lambda: jaxde.minimize(lambda x: (x[0], x[1]), LOWER, UPPER), TypeError, "call jaxde.pareto"),
        (lambda: jaxde.minimize(two_targets, LOWER, UPPER), TypeError, "call jaxde.pareto"),
        (lambda: jaxde.minimize(jaxde.on_host(abs), LOWER, UPPER, algorithm="de"), ValueError, "call jaxde.pareto"),
    ],
)
def test_mistakes_are_explained(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_each_keyword_of_minimize_is_taken_or_refused_with_a_reason():
    for name in inspect.signature(jaxde.minimize).parameters.keys() - inspect.signature(jaxde.pareto).parameters.keys():
        with pytest.raises(TypeError, match=f"{name}': (?!did you mean|see help)"):
            front_of(**{name: 1})
