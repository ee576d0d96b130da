"""`minimize` is a loop over `Solver`: both evaluate the same points, and refuse the same pairs of keywords."""

import inspect
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Constrained, Residuals
from tests.support import ROOT, host_sphere, quickly, slow, solved, sphere, wide

GRID = np.random.default_rng(0).uniform(1, 9, (12, 3))
KEYWORDS = {
    "algorithm": "rdex",
    "max_evals": 900,
    "x0": [2.0, 3.0, 4.0],
    "integer": [False, True, False],
    "categorical": [False, False, True],
    "log": [True, False, False],
    "spread": 0.5,
    "target": 0.5,
    "patience": 60,
    "history": 5,
    "batch_size": 5,
    "atol": 1e-2,
    "rtol": 1e-2,
    "refine": True,
    "stochastic": True,
    "minima": 3,
    "keep_points": True,
    "known": (GRID.round(), np.sum((GRID.round() - 3.3) ** 2, axis=1)),
}


def bowl(x, key=None):
    return jnp.sum((x - 3.3) ** 2 + 0.3 * jnp.sin(3 * x) ** 2) + (0 if key is None else 0.1 * jax.random.normal(key))


def given(names):
    return {name: KEYWORDS[name] for name in (*names, *["x0"] * ("spread" in names))}


def asked_and_told(solver, fun, settings):
    """The first hundred points of a plain loop, and its last state."""
    state, points, each = solver.init(7), [], jax.jit(jax.vmap(fun))
    while not solver.done(state) and len(points) < 100:
        xs, mask, state = solver.ask(state)
        values = each(xs, solver.keys(state)) if settings.get("stochastic") else each(xs)
        state = solver.tell(state, values, jax.vmap(jax.jacobian(fun))(xs) if settings.get("refine") else None)
        points += list(np.asarray(xs)[np.asarray(mask)])
    return np.array(points[:100]), state


def test_the_cases_have_every_keyword_that_both_take():
    shared = inspect.signature(jaxde.Solver).parameters.keys() & inspect.signature(jaxde.minimize).parameters.keys()
    assert shared == {"lower", "upper", *KEYWORDS}


TOGETHER = (
    "integer categorical log spread target patience atol rtol history batch_size known",
    "stochastic known keep_points",
    "refine minima patience",
)


@pytest.mark.parametrize(
    ("algorithm", "names"),
    [
        ("de", TOGETHER[0]),
        *(slow("de", names) for names in TOGETHER[1:]),
        *(slow("auto", names) for names in TOGETHER),
        *(wide("auto", name) for name in KEYWORDS),
    ],
)
def test_a_plain_loop_evaluates_the_points_that_minimize_does(algorithm, names):
    settings = {"algorithm": algorithm, "max_evals": 450} | given(names.split())
    points, _ = asked_and_told(jaxde.Solver([1.0] * 3, 9, **settings), bowl, settings)
    result = jaxde.minimize(bowl, [1.0] * 3, 9, key=7, **settings | {"keep_points": True})
    assert len(points) == min(len(result.points.x), 100) > 5
    # Finite differences magnify the last digits of the values, which depend on how those are batched.
    np.testing.assert_allclose(points, result.points.x[:100], rtol=1e-5)


def fit(p):
    return Residuals({"early": p["a"] * jnp.exp(-p["b"]) - 1, "late": p["a"] - 2})


def ringed(p):
    return Constrained(fit(p), ineq=[p["a"] - 1.5, -p["b"]], eq=p["b"][0] - 2 * p["b"][1])


@pytest.mark.parametrize("fun", [fit, slow(ringed)])
@pytest.mark.slow
def test_derivatives_that_are_told_are_those_that_step_takes(fun):
    lower = {"a": 0.0, "b": np.zeros(2)}
    solver = jaxde.Solver(lower, 3, algorithm="de", max_evals=400, refine=True, like=fun(lower))

    def told(_, state):
        xs, _, state = solver.ask(state)
        return solver.tell(state, jax.vmap(fun)(xs), jax.vmap(jax.jacobian(fun))(xs))

    by_tell, by_step = (
        solver.result(jax.lax.fori_loop(0, solver.max_steps, step, solver.init()))
        for step in (told, lambda _, state: solver.step(state, fun))
    )
    best = 0 if fun is fit else jaxde.minimize(fun, lower, 3, algorithm="de", max_evals=400, refine=True).fun
    np.testing.assert_allclose([by_tell.fun, by_step.fun], best, atol=1e-12, rtol=1e-6)


def test_derivatives_and_keys_are_refused_where_they_have_no_use():
    plain, refining = (jaxde.Solver([0], 1, algorithm="de", max_evals=100, refine=it) for it in (False, True))
    for solver, derivatives, message in (
        (plain, np.ones((20, 1)), "only then"),
        (refining, None, "refine=True"),
        (refining, np.ones((20, 2)), "jax.jacobian"),
    ):
        xs, _, state = solver.ask(solver.init())
        with pytest.raises(ValueError, match=message):
            solver.tell(state, xs[:, 0], derivatives)
    with pytest.raises(ValueError, match="stochastic=True"):
        refining.keys(state)


@pytest.mark.slow
def test_a_solver_reports_what_its_recorders_have_kept():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.1 * x[0]

    solver = jaxde.Solver([-2], 2, algorithm="de", max_evals=1000, minima=3, keep_points=True)
    state = jax.lax.while_loop(lambda it: ~solver.done(it), lambda it: solver.step(it, wells), solver.init())
    result, roots = solver.result(state), np.sort(np.roots([4, 0, -4, 0.1]))
    np.testing.assert_allclose(result.minima.x[:2, 0], roots[[0, 2]], atol=1e-5)
    np.testing.assert_allclose(result.points.fun, jax.vmap(wells)(result.points.x), atol=1e-12)
    assert result.minima.fun[2] == np.inf and len(result.points.fun) == 1000


def test_the_manual_lists_every_pair_that_is_refused_and_no_other():
    table = (ROOT / "docs" / "usage.md").read_text().split("## Keywords that do not go together")[1].split("\n## ")[0]
    rows = [
        [re.findall(r"`(\w+)`", cell) for cell in line.split("|")[1:3]] for line in table.splitlines() if "| `" in line
    ]
    listed = {frozenset(pair) for first, others in rows for pair in itertools.product(first, others)}
    refused = set()
    for pair in itertools.combinations(KEYWORDS, 2):
        try:
            jaxde.Solver([1.0] * 3, 9, **{"algorithm": "de"} | given(pair))
        except ValueError as error:
            assert all(name in str(error) for name in pair)
            refused.add(frozenset(pair))
    others = {
        ("refine", "on_host"): {"fun": jaxde.on_host(host_sphere), "refine": True},
        ("devices", "on_host"): {"fun": jaxde.on_host(host_sphere), "devices": jax.devices()},
        ("history", "max_time"): {"fun": sphere, "history": 3, "max_time": 1, "max_evals": None},
        ("log", "categorical"): {"fun": sphere, "lower": [1], "upper": 3, "log": True, "categorical": True},
        ("categorical", "algorithm"): {"fun": sphere, "categorical": True, "algorithm": "cma-es"},
    }
    for pair, settings in others.items():
        with pytest.raises(ValueError, match=pair[0]):
            quickly(**settings)
    assert listed == refused | set(map(frozenset, others))


@pytest.mark.slow
def test_a_search_for_minima_ends_once_it_lists_nothing_new():
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2 + 0.1 * x)

    for status, stop in {"PATIENCE": {"patience": 1500}, "CONVERGED": {"atol": 1e-6}}.items():
        result = quickly(wells, [-2] * 2, 2, minima=6, max_evals=20_000, **stop)
        assert jaxde.Status(int(result.status)).name == status and result.nfev < 12_000
        assert sorted(np.sign(result.minima.x[:4]).tolist()) == [[-1, -1], [-1, 1], [1, -1], [1, 1]]


@pytest.mark.slow
def test_known_samples_of_noise_lead_the_search_but_are_not_its_answer():
    def noisy(x, key):
        return sphere(x) + 0.01 * jax.random.normal(key)

    near = 0.3 + 0.02 * np.random.default_rng(0).normal(size=(30, 3))
    known = np.vstack([near, [[0.9] * 3]]), np.append(host_sphere(near), -5.0)  # the last was very lucky
    helped, alone = (quickly(noisy, stochastic=True, max_evals=200, runs=8, known=it) for it in (known, None))
    truths = [host_sphere(np.asarray(result.x)) for result in (helped, alone)]
    assert np.all(np.abs(helped.fun - truths[0]) < 4 * helped.stderr) and np.median(truths[0]) < np.median(truths[1])


def test_a_known_point_that_stays_the_best_gets_its_aux_by_one_more_call():
    calls = []
    fun = jaxde.on_host(lambda x: calls.append(x) or (host_sphere(x), {"double": 2 * x}))
    result = quickly(fun, has_aux=True, known=([[0.3] * 3], [0.0]), max_evals=60)
    assert solved(result.aux["double"], at=0.6) and len(calls) == result.nfev + 1


def test_under_a_time_limit_alone_every_point_is_kept():
    result = quickly(sphere, max_evals=None, max_time=0.3, keep_points=True)
    assert len(result.points.fun) == result.nfev > 30_000  # which is all that it had room for at first
    np.testing.assert_allclose(result.points.fun, host_sphere(np.asarray(result.points.x)), atol=1e-12)
