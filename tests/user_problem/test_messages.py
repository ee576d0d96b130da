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
