"""Habits from other libraries: each is accepted, or answered with how to write it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds

import jaxde
from tests.support import quickly, solved, sphere

ENTRANCES = pytest.mark.parametrize("enter", [lambda *bounds: jaxde.minimize(sphere, *bounds), jaxde.Solver])


@ENTRANCES
@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (([(0, 1), (0, 2)],), r"zip\(\*bounds\)"),
        ((Bounds([0, 0], [1, 1]),), "bounds.lb, bounds.ub"),
        (([0, None], [1, None]), r"lower\[1\] is None, which is not a bound"),
        (([0, 0], (1, None)), r"upper\[1\] is None"),
        (([None, None], 1), r"lower\[0\] is None"),
        ((0, None), "upper is None"),
        (({"a": [[0, 0], [None, 0]]}, 1), r"lower\['a'\]\[1\]\[0\] is None"),
        (({"a": 0, "b": None}, {"a": 1, "b": 1}), r"lower\['b'\] is None"),
        ((np.array([0, None]), 1), "holds None"),
    ],
)
def test_what_is_not_a_bound(enter, bounds, message):
    with pytest.raises(TypeError, match=message):
        enter(*bounds)


def test_leaves_that_were_filtered_out_are_not_variables():
    parts = {"weights": [jnp.ones(2), "relu"], "name": "mine", "net": eqx.nn.MLP(1, 1, 1, 1, key=jax.random.key(0))}
    upper = jax.tree.map(jnp.ones_like, eqx.filter(parts, eqx.is_array))
    assert jax.tree.structure(jax.eval_shape(lambda: quickly(lambda x: 0.0, 0, upper).x)) == jax.tree.structure(upper)


@pytest.mark.parametrize(
    "lookup",
    [
        lambda i: jnp.arange(3.0)[i],
        lambda i: np.arange(3.0)[i],
        lambda i: [0.0, 1.0, 2.0][i],
        lambda i: jnp.take(jnp.arange(3.0), i),
        lambda i: jax.lax.switch(i, [lambda: 0.0, lambda: 1.0]),
    ],
)
def test_an_integer_variable_as_an_index(lookup):
    with pytest.raises(TypeError, match=r"astype\(int\)"):
        quickly(lambda x: lookup(x[0]), [0], 2, integer=True)


def test_integers_marked_by_0_and_1():
    assert solved(quickly(sphere, integer=[1, 0, 1]).x, [0, 0.3, 0])


@pytest.mark.parametrize(
    ("fun", "table"),
    [
        (lambda x, series: jnp.sum((x - series) ** 2), pd.Series([0.3] * 3)),
        (lambda x, series: jnp.sum((x - series["b"]) ** 2), pd.Series({"a": 0, "b": 0.3})),
        (lambda x, frame: jnp.sum((x - frame["y"]) ** 2), pd.DataFrame({"t": [0] * 3, "y": [0.3] * 3})),
        (lambda x, frame: jnp.sum((x[None] - frame) ** 2), pd.DataFrame([[0.3] * 3])),
    ],
)
def test_pandas_in_args(fun, table):
    assert solved(quickly(fun, args=(table,)).x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxde.minimize(sphere, bounds=[(0, 1)]), r"'bounds': pass lower and upper.*zip\(\*bounds\)"),
        (lambda: jaxde.minimize(sphere, [0], 1, seed=1), "'seed': pass key="),
        (lambda: jaxde.minimize(sphere, [0], 1, maxiter=9), "'maxiter': pass max_evals="),
        (lambda: jaxde.minimize(sphere, [0], 1, max_eval=9), "did you mean max_evals="),
        (lambda: jaxde.Solver([0], 1, max_time=1), "your own loop .* call minimize"),
        (lambda: jaxde.Solver([0], 1, seed=1), r"solver.init\(key\)"),
    ],
)
def test_a_keyword_from_elsewhere_is_told_what_to_write(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_module_with_a_function_in_it_is_pointed_to_partition():
    model = eqx.nn.Lambda(jnp.tanh), jnp.zeros(2)
    with pytest.raises(TypeError, match=r"x0\[0\].fn is a function.*eqx.partition"):
        jaxde.minimize(sphere, -np.inf, np.inf, x0=model, spread=1)


def test_scalar_bounds_take_the_shape_of_x0():
    np.testing.assert_allclose(quickly(sphere, -1, 1, x0=jnp.zeros(3)).x, [0.3] * 3, atol=1e-3, strict=True)
    assert jax.eval_shape(lambda: quickly(sphere, [-1], 1, x0=jnp.zeros((3, 1))).x).shape == (1,)


def test_a_start_that_is_a_rounding_error_outside_is_brought_in(float32):
    def search(x0):
        return jaxde.minimize(lambda x: -jnp.sum(x), [-1, -1], [0.1, 700], x0=x0, algorithm="de", max_evals=1)

    edge = np.nextafter(np.float32([0.1, 700]), np.float32(np.inf))
    near, far = map(jax.jit(search), (edge, edge + 0.01))
    assert near.success and np.all(np.asarray(near.x, float) <= [0.1, 700]) and np.allclose(near.x, [0.1, 700])
    assert far.status == jaxde.Status.INVALID_X0
