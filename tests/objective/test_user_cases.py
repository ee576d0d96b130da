"""Faults that users of other optimisers have reported, for each method of the RDE family."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from tests.support import LOWER, RDE_FAMILY, UPPER, compiling_nothing, drive, host_sphere, solved, sphere, spy

MARKS = {"rdex": pytest.mark.quick, "rde": ()}
pytestmark = pytest.mark.parametrize(
    "algorithm", [pytest.param(name, marks=MARKS.get(name, pytest.mark.wide)) for name in RDE_FAMILY]
)


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_failures_in_half_the_box(algorithm, failure):
    solver = jaxde.Solver(LOWER, UPPER, algorithm=algorithm, max_evals=3003)
    state, points, _ = drive(solver, lambda x: np.where(x[:, 0] < 0, failure, host_sphere(x)))
    assert solved(solver.result(state).x) and (np.abs(points) <= 1).all()
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves((state, solver.result(state))))


def test_always_nan(algorithm):
    result = spy.minimize(lambda x: np.nan, algorithm=algorithm)
    assert not result.success and result.status == Status.ALL_FAILED and "NaN" in result.message
    assert result.fun == np.inf and (np.abs(spy.points) <= 1).all()


def test_a_large_offset(algorithm):
    assert solved(spy.minimize(lambda x: host_sphere(x) + 1e6, algorithm=algorithm).x)


def test_a_constant(algorithm):
    result = spy.minimize(lambda x: 4.0, algorithm=algorithm)
    assert result.success and result.fun == 4 and result.nfev == 3003 and result.status == Status.MAX_EVALS
    assert (np.abs(spy.points) <= 1).all()


def test_an_integer_value_of_shape_one_for_a_variable_of_shape_one(algorithm):
    result = jaxde.minimize(lambda x: (1e8 * (x - 0.3) ** 2).astype(int), [-1], [1], algorithm=algorithm)
    assert result.x.shape == (1,) and solved(result.x) and result.fun.shape == () and result.fun == 0


@pytest.mark.parametrize(
    ("fun", "shown"), [(lambda x: x[:2], r"shape \(2,\)"), (lambda x: x[0] * 1j, "complex"), (lambda x: None, "None")]
)
def test_a_wrong_value_is_shown(algorithm, fun, shown):
    with pytest.raises(TypeError, match=f"fun returned .*{shown}"):
        jaxde.minimize(fun, LOWER, UPPER, algorithm=algorithm)


def assigns(x):
    x[0] = 0


@pytest.mark.parametrize("fun", [lambda x: float(x[0]), np.linalg.norm, lambda x: 1 if x[0] else 0, assigns])
def test_a_function_that_cannot_be_traced(algorithm, fun):
    with pytest.raises(TypeError, match="pure_callback.*ask and tell"):
        jaxde.minimize(fun, LOWER, UPPER, algorithm=algorithm)


def test_a_fixed_variable(algorithm):
    result = spy.minimize(host_sphere, [-1, 0.7, -1], [1, 0.7, 1], algorithm=algorithm)
    assert (spy.points[:, 1] == 0.7).all() and solved(result.x, [0.3, 0.7, 0.3])


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0, -np.inf], 1, r"lower\[1\] is -inf"),
        (0, [np.nan, 1], r"upper\[0\] is nan"),
        ([0, 0, 2], [1, 1, 1], r"lower\[2\] = 2.0 is above upper\[2\] = 1.0"),
        ({"b": np.eye(2)}, {"b": np.fliplr(np.eye(2)) + 0.5}, r"lower\['b'\]\[0, 0\]"),
        ([], [], "empty"),
        ([0, 0], [1, 1, 1], r"lower has shape \(2,\) but upper has shape \(3,\)"),
        ({"a": 0}, {"b": 1}, "same structure"),
    ],
)
def test_bad_bounds(algorithm, lower, upper, message):
    with pytest.raises(ValueError, match=message):
        jaxde.minimize(sphere, lower, upper, algorithm=algorithm)


def test_a_minimum_in_a_corner(algorithm):
    result = spy.minimize(lambda x: x.sum(-1), [1] * 3, 2, algorithm=algorithm)
    assert result.fun < 3.03 and spy.points.min() >= 1 and spy.points.max() <= 2


def test_a_scalar_variable(algorithm):
    result = jaxde.minimize(sphere, -1, 1, algorithm=algorithm, max_evals=1e3)
    assert result.x.shape == () and solved(result.x) and result.nfev == 1000


def test_pytrees_and_an_equinox_model(algorithm):
    model = eqx.filter(eqx.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)), eqx.is_array)
    lower = {"a": 0, "b": np.full((2, 2), 5), "model": jax.tree.map(lambda leaf: leaf * 0 - 1, model)}
    upper = {"a": 1, "b": 9, "model": jax.tree.map(jnp.ones_like, model)}

    def loss(x):
        return sphere(x["a"]) + sphere(x["b"] - 6) + sphere(x["model"].layers[0](jnp.ones(1)))

    x = jaxde.minimize(loss, lower, upper, algorithm=algorithm, max_evals=20_000).x
    assert solved(x["a"]) and x["b"].shape == (2, 2) and solved(x["b"], 6.3)
    chex.assert_trees_all_equal_shapes_and_dtypes(x["model"], model)
    assert solved(x["model"].layers[0](jnp.ones(1))) and abs(x["model"].layers[0].bias) <= 1


def test_an_odd_budget(algorithm):
    result = spy.minimize(host_sphere, algorithm=algorithm, max_evals=1003)
    assert result.nfev == 1003 and len(np.unique(spy.points, axis=0)) <= 1003
    assert result.fun == spy.values.min() == host_sphere(np.asarray(result.x))
    assert len(spy.points) <= 1.15 * 1003


@pytest.mark.parametrize("name", ["max_evals", "runs", "chunk_size", "patience"])
@pytest.mark.parametrize("value", [0, -3, 2.5])
def test_counts_must_be_whole_and_positive(algorithm, name, value):
    with pytest.raises(ValueError, match=f"{name}={value}"):
        jaxde.minimize(sphere, LOWER, UPPER, algorithm=algorithm, **{name: value})


def test_a_misspelt_algorithm(algorithm):
    with pytest.raises(ValueError, match=f"did you mean '{algorithm}'"):
        jaxde.minimize(sphere, LOWER, UPPER, algorithm=algorithm.upper() + "_")


def test_a_target_saves_the_evaluations(algorithm):
    result = spy.minimize(host_sphere, algorithm=algorithm, max_evals=1e5, target=1e-3)
    assert result.status == Status.TARGET and "target" in result.message and result.fun <= 1e-3
    assert result.nfev <= len(spy.values) < 3000 and spy.batches[-1][1].min() == result.fun


def test_x0_with_the_smallest_budget(algorithm):
    result = jaxde.minimize(sphere, LOWER, UPPER, algorithm=algorithm, x0=[0.3] * 3, max_evals=1)
    assert result.fun == 0 and result.nfev == 1


def test_history_under_jit(algorithm):
    search = jax.jit(
        lambda key: jaxde.minimize(sphere, LOWER, UPPER, key=key, algorithm=algorithm, max_evals=1003, history=7)
    )
    result = search(3)
    assert (np.diff(result.history.fun) <= 0).all() and result.history.fun[0] > result.history.fun[-1]
    assert result.history.fun[-1] == result.fun and result.history.nfev[-1] == 1003


def test_new_values_compile_nothing(algorithm):
    def distance(x, centre, height):
        return jnp.sum((x - centre) ** 2) + height

    settings = {"algorithm": algorithm, "max_evals": 3003}
    jaxde.minimize(distance, LOWER, UPPER, args=(np.zeros(3), 1.0), **settings)
    key = jax.random.key(5)
    jax.random.key_data(key)
    with compiling_nothing():
        result = jaxde.minimize(distance, [0] * 3, [3] * 3, args=(np.full(3, 2.0), 5.0), key=key, **settings)
    assert solved(result.x, 2) and solved(result.fun, 5)
