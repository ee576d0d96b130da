"""`log`, `spread` and `has_aux`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from tests.support import drive, host_sphere, quickly, solved, sphere, spy, wide


@pytest.mark.slow
def test_log_finds_rates_of_any_size_inside_the_bounds_as_typed(float32):
    for rates in ([1e-9, 3e-4, 1e6], [2e-8, 1.0, 7e4]):
        result = spy.minimize(lambda x, r=rates: np.sum(np.log(x / r) ** 2, axis=-1), [1e-9] * 3, 1e6, 2000, log=True)
        np.testing.assert_allclose(result.x, rates, rtol=1e-3)
        assert spy.points.astype(float).min() >= 1e-9 and spy.points.astype(float).max() <= 1e6
        assert (spy.points == np.asarray(result.x)).all(axis=1).any()


def test_log_samples_evenly_in_the_logarithm_and_keeps_x0_and_integers():
    x0, method = [0.1234567, 7, 0.5], jaxde.ALGORITHMS["de"](population=400)
    solver = jaxde.Solver(
        [1e-8, 1, 0], [1, 1e4, 1], log=[1, 1, 0], integer=[0, 1, 0], x0=x0, algorithm=method, max_evals=400
    )
    points = drive(solver, host_sphere)[1]
    assert points[0].tolist() == x0 and (points[:, 1] % 1 == 0).all() and points[:, 1].min() == 1
    np.testing.assert_allclose(np.median([*np.log10(points.T[:2]), points.T[2]], axis=1), [-4, 1.85, 0.5], rtol=0.15)


@pytest.mark.slow
def test_slopes_and_derivatives_are_in_the_users_units():
    def fitted(rate):
        result = jaxde.minimize(
            lambda x: jnp.sum(jnp.log(x / rate) ** 2), [1e-9] * 2, 1e6, log=True, refine=True, max_evals=45
        )
        return result.x[0]

    np.testing.assert_allclose(jax.value_and_grad(fitted)(2e-5), (2e-5, 1), rtol=1e-5)


@pytest.mark.parametrize("algorithm", ["auto", *map(wide, ("rde", "cma-es"))])
@pytest.mark.slow
def test_spread_looks_near_first_and_travels_any_distance(algorithm):
    settings = {"x0": np.ones(3), "spread": 0.5, "algorithm": algorithm, "max_evals": 30_000}
    for goal in ([1.2, 0.9, 1.0], [1e5, -300, 2]):
        result = spy.minimize(lambda x, goal=goal: np.sum((x - goal) ** 2, axis=-1), -np.inf, np.inf, **settings)
        assert solved(result.x, goal) and np.abs(spy.points[:7] - 1).max() <= 0.5 and np.isfinite(spy.points).all()
    result = spy.minimize(lambda x: np.sum(x, axis=-1), -50, np.inf, **settings)
    assert solved(result.x, -50) and spy.points.min() >= -50
    result = spy.minimize(lambda x: np.where(x[:, 0] > 5, host_sphere(x - 9), np.nan), -np.inf, np.inf, **settings)
    assert solved(result.x, 9.3)


def test_scalar_bounds_take_the_structure_of_x0():
    x0 = {"w": np.zeros((2, 2), np.float32), "b": [1.0, 2.0]}
    solver = jaxde.Solver(-np.inf, 5, x0=x0, spread={"w": 1, "b": [2, 3]}, algorithm="de")
    xs = jax.eval_shape(lambda: solver.ask(solver.init())[0])
    assert (xs["w"].shape[1:], xs["w"].dtype, xs["b"].shape[1:]) == ((2, 2), np.float32, (2,))


@pytest.mark.parametrize("batch", [None, wide(32)])
@pytest.mark.parametrize("side", [1e3, 1e6])
@pytest.mark.slow
def test_auto_improves_a_good_start_in_a_vast_box(side, batch, float32):
    def rugged(x):
        return np.sum(np.abs(x - 0.3) + 0.02 * np.abs(np.sin(40 * (x - 0.3))), axis=-1)

    def stepped(x):
        return np.sum(np.floor(100 * np.abs(x - 0.3)), axis=-1)

    def narrow(x):
        return -np.exp(-host_sphere(x))

    for formula in (host_sphere, rugged, stepped, narrow):
        least, x0 = formula(np.full(8, 0.3)), np.linspace(0, 0.7, 8, dtype=np.float32)
        result = spy.minimize(formula, [-side] * 8, side, max_evals=1600, x0=x0, batch_size=batch)
        assert result.fun - least < 0.2 * (formula(x0) - least), formula.__name__


@pytest.mark.slow
def test_aux_is_the_best_points_alone_in_runs_and_under_grad():
    def with_aux(x, scale):
        return sphere(x), {"scaled": scale * x, "steps": 3}

    result = quickly(with_aux, args=(2.0,), has_aux=True, runs=2)
    np.testing.assert_array_equal(result.aux["scaled"], 2 * result.x)
    np.testing.assert_array_equal(result.best().aux["scaled"], 2 * result.best().x)
    slope = jax.grad(lambda scale: quickly(with_aux, args=(scale,), has_aux=True).aux["scaled"][0])(2.0)
    assert solved(slope) and quickly(sphere).aux is None


def test_bad_traced_values_end_the_run():
    def status(lower, spread):
        return jaxde.Solver(lower, 9, x0=[1.0], spread=spread, log=True, algorithm="de").init().run.record.status

    found = jax.jit(jax.vmap(status))(jnp.array([0.5, 0, 0.5]), jnp.array([1, 1, -1.0]))
    assert found.tolist() == [Status.RUNNING, Status.INVALID_BOUNDS, Status.INVALID_BOUNDS]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lower": [1, 0, 1], "log": True}, r"log marks x\[1\], whose lower bound is 0"),
        ({"log": [True, False]}, "log holds"),
        ({"spread": 1}, "spread .* no x0"),
        ({"upper": np.inf}, r"upper\[0\] is inf.*spread"),
        ({"spread": 0, "x0": [0] * 3}, "spread holds"),
        ({"spread": [1, 1], "x0": [0] * 3}, "spread holds"),
        ({"has_aux": True}, "has_aux=True, but fun returned"),
        ({"fun": lambda x: (x[0], x)}, "pass has_aux=True"),
        ({"batch_size": 0}, "batch_size=0"),
        ({"max_time": -1}, "max_time=-1"),
        ({"max_time": 1, "max_evals": None, "history": 5}, "history .* max_time"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quickly(**{"fun": sphere} | settings)
