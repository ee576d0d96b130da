"""The default on kinds of problem that need a recipe of their own."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from tests.support import LOWER, RDE_FAMILY, host_sphere, spy, wide


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


class TestIntegers:
    LOWER, UPPER = {"label": [0, 0], "n": 0, "x": [-4.0, -4.0]}, {"label": [7, 7], "n": 40, "x": [4.0, 4.0]}
    COSTS, PLACES = np.random.default_rng(0).uniform([[[0]], [[-3]]], [[[1]], [[3]]], (2, 2, 8))

    def search(self, tie, **settings):
        def cost(p, tie, costs, places):
            chosen = np.arange(2), p["label"].astype(int)
            return jnp.sum(costs[chosen] + (p["x"] - tie * places[chosen]) ** 2) + 0.01 * (p["n"] - 3) ** 2

        marks = {"categorical": {"label": True}, "integer": {"n": True}}
        return jaxde.minimize(cost, self.LOWER, self.UPPER, args=(tie, self.COSTS, self.PLACES), **marks, **settings)

    @pytest.mark.slow
    def test_they_are_searched_on_a_small_budget(self):
        result = self.search(0.0, max_evals=250, runs=3)
        assert (result.x["n"] == 3).all() and (result.x["label"] == self.COSTS.argmin(axis=1)[None]).all()

    @pytest.mark.slow
    def test_the_reals_are_fitted_again_for_other_labels(self):
        np.testing.assert_allclose(
            self.search(1.0, max_evals=15_000, runs=3).fun, self.COSTS.min(axis=1).sum(), rtol=1e-8
        )

    @pytest.mark.parametrize("algorithm", ["de", *map(wide, [*RDE_FAMILY, "cma-es", "mbde", "lshade-cnepsin"])])
    def test_every_method_takes_labels(self, algorithm):
        result = self.search(0.0, max_evals=10_000, algorithm=algorithm)
        assert result.fun < self.COSTS.min(axis=1).sum() + (0.5 if algorithm in ("cma-es", "mbde") else 1e-3)


@pytest.mark.slow
def test_thousands_of_variables_gain_at_the_rate_of_the_best_one_plus_one_strategy(float32):
    """Which is a factor of exp(−0.404) in the sum of squares for every D evaluations (Rechenberg 1973)."""
    centre, dim = np.random.default_rng(1).normal(size=2000).astype(np.float32), 2000
    result = jaxde.minimize(
        lambda w: jnp.mean((w - centre) ** 2), -np.inf, np.inf, x0=0 * centre, spread=0.5, max_evals=2 * dim
    )
    assert result.fun < np.mean(centre**2) * np.exp(-2 * 0.404)


@pytest.mark.slow
def test_hopping_finds_the_icosahedron_of_thirteen_atoms():
    def energy(x):
        first, second = np.triu_indices(13, 1)
        sixths = jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(sixths * (sixths - 1))

    result = jaxde.minimize(energy, np.full((13, 3), -1.9), 1.9, refine=True, max_evals=20_000, runs=2)
    np.testing.assert_allclose(result.fun, -44.326801, atol=1e-5)


class TestStoppingEarly:
    @pytest.mark.parametrize(("rule", "status"), [({"patience": 1000}, "PATIENCE"), ({"atol": 1e-8}, "CONVERGED")])
    @pytest.mark.slow
    def test_it_keeps_the_descents(self, rule, status):
        result = jaxde.minimize(rosenbrock, [-5.0] * 5, 5, runs=3, history=100, **rule)
        assert (result.history.fun[:, 1] < 1e-6).all() and (result.nfev < 5000).all()
        assert (result.status == Status[status]).all()

    @pytest.mark.slow
    def test_it_looks_elsewhere_before_it_calls_a_run_converged(self):
        turn = np.linalg.qr(np.random.default_rng(2).normal(size=(5, 5)))[0]

        def ripples(x):
            z = turn @ (x - 1)
            return jnp.sum(z * z + 2 * jnp.sin(jnp.pi * z) ** 2)

        result = jaxde.minimize(ripples, [-5.0] * 5, 5, runs=3, history=100, atol=1e-8)
        assert np.median(result.fun) < 1e-6 and (result.status == Status.CONVERGED).all()

    @pytest.mark.slow
    def test_polishing_the_best_point_does_not_confirm_it(self):
        def well_at_the_first_point(x):
            first = spy.batches[0][0][0] if spy.batches else x[0]
            return np.where(np.linalg.norm(x - first, axis=-1) < 1e-3, -1, np.sqrt(host_sphere(x)))

        result = spy.minimize(well_at_the_first_point, atol=1e-8, max_evals=1500 * len(LOWER))
        assert result.fun == -1 and result.nfev >= 1000 * len(LOWER)

    @pytest.mark.parametrize("kind", ["mixed", *map(wide, ["plain", "constrained"])])
    @pytest.mark.slow
    def test_a_converged_run_is_within_the_tolerance_of_a_minimum_at_a_kink(self, kind):
        turn = np.linalg.qr(np.random.default_rng(5).normal(size=(5, 5)))[0]

        def kinked(x):
            z = turn @ (x - np.array([1, 0.3, -2.1, 1.7, 0.9]))
            value = jnp.linalg.norm(z) if kind == "mixed" else jnp.max(jnp.abs(z))
            return jaxde.Constrained(value, jnp.sum(x * x)[None] - 100) if kind == "constrained" else value

        integer = np.arange(5) < (kind == "mixed")
        result = jaxde.minimize(kinked, [-5.0] * 5, 5, integer=integer, runs=32, atol=1e-11)
        assert (result.status == Status.CONVERGED).all() and result.fun.max() < 1e-10

    @pytest.mark.parametrize("algorithm", ["de", *map(wide, ["rdex", "cma-es", "mlshade-rl", "auto"])])
    def test_a_looser_tolerance_stops_sooner_and_near_the_minimum(self, algorithm):
        def search(rtol):
            return jaxde.minimize(lambda x: 100 + jnp.sum((x - 0.3) ** 2), [-1] * 3, 1, algorithm=algorithm, rtol=rtol)

        loose, tight = search(1e-4), search(1e-12)
        assert loose.status == tight.status == Status.CONVERGED and loose.nfev <= tight.nfev < 30_000
        assert loose.fun < 100.02 and tight.fun < 100 + 1e-9

    def test_gains_under_the_tolerance_do_not_renew_patience_until_they_add_up(self):
        def nfev(gain):
            falling = iter(-gain * np.arange(10**4))
            formula = lambda x: np.array([next(falling) for _ in x]) + 1e3 * (host_sphere(x) > 1)  # noqa: E731
            return spy.minimize(formula, algorithm="de", patience=100, atol=1.0, max_evals=1000).nfev

        assert nfev(0.001) < 200 and nfev(0.1) == 1000

    @pytest.mark.quick
    @pytest.mark.parametrize(
        ("settings", "message"),
        [({"atol": -1}, "atol"), ({"rtol": 2}, "rtol"), ({"atol": 1, "stochastic": True}, "stop by patience")],
    )
    def test_bad_tolerances_are_refused(self, settings, message):
        with pytest.raises(ValueError, match=message):
            jaxde.minimize(rosenbrock, [0, 0], 1, **settings)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, ["50,000 evaluations of 5 variables", "1. a descent by finite differences", "differential evolution"]),
        ({"integer": True, "max_evals": 100}, ["1. a trust region", "compass search"]),
        ({"categorical": True, "max_evals": 100}, ["1. Bayesian optimisation", "compass search"]),
        ({"batch_size": 64, "rtol": 1e-3, "patience": 99}, ["side by side", "It stops once", "after 99 evaluations"]),
        ({"x0": [1] * 5, "spread": 1}, ["1. the points of x0", "a larger box"]),
    ],
)
def test_a_solver_says_what_it_will_do(settings, words):
    plan = jaxde.Solver([0] * 5, 9, **settings).plan
    assert all(each in plan for each in words)


@pytest.mark.quick
def test_every_method_has_a_plan():
    assert all(len(jaxde.Solver([0, 0], 1, algorithm=name).plan.splitlines()) > 1 for name in jaxde.ALGORITHMS)
