"""Derivatives through a constrained minimum, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import wide


def nearest_in_disc(given):
    """To the point (a, b), in a disc of radius r. The third variable is tied to the first by a slope of s."""
    a, b, r, s = given

    def fun(x):
        distance = (x[0] - a) ** 2 + (x[1] - b) ** 2
        return jaxde.Constrained(distance, [x[0] ** 2 + x[1] ** 2 - r**2, x[1] - 4], x[2] - s * x[0], 1e-9)

    result = jaxde.minimize(fun, [-5] * 3, 5, algorithm="de", max_evals=3000, refine=True)
    return jnp.append(result.x, result.fun)


def closed_form(given):
    point, r, s = given[:2], given[2], given[3]
    x = point * jnp.minimum(r / jnp.linalg.norm(point), 1)
    return jnp.array([*x, s * x[0], jnp.sum((x - point) ** 2)])


ACTIVE, SLACK, ON_THE_EDGE = [3, 1, 2, 0.5], [0.5, -1, 2, -1], [1.2, 1.6, 2, 0.5]


@pytest.mark.parametrize("jacobian", [jax.jacrev, wide(jax.jacfwd)])
def test_active_slack_and_equality_constraints_under_jit_and_vmap(jacobian):
    cases = np.array([ACTIVE, SLACK, ON_THE_EDGE])
    found, expected = jax.jit(jax.vmap(jacobian(nearest_in_disc)))(cases), jax.vmap(jacobian(closed_form))(cases)
    np.testing.assert_allclose(found[:2], expected[:2], atol=1e-5)
    # On the edge x has a kink, while the value is smooth.
    assert np.isnan(found[2, :3]).all() and np.allclose(found[2, 3], 0, atol=1e-5)


@pytest.mark.wide
def test_a_vertex_of_a_linear_program_moves_with_its_constraint_and_its_bound():
    def vertex(given):
        limit, upper = given
        fun = lambda x: jaxde.Constrained(-2 * x[0] - x[1], x[0] + 2 * x[1] - limit)  # noqa: E731
        result = jaxde.minimize(fun, [0, 0], jnp.stack([upper, 9]), max_evals=1000, refine=True)
        return jnp.append(result.x, result.fun)

    np.testing.assert_allclose(
        jax.jit(jax.jacrev(vertex))(np.array([3.0, 1])), [[0, 1], [0.5, -0.5], [-0.5, -1.5]], atol=1e-6
    )


@pytest.mark.wide
@pytest.mark.parametrize(
    "fun",
    [
        pytest.param(lambda x, a: jaxde.Constrained(x @ x, [a - x[0], 2 * (0.5 - x[0])]), id="two on one edge"),
        pytest.param(lambda x, a: jaxde.Constrained(x @ x, a + 1 - x[0]), id="infeasible"),
        pytest.param(lambda x, a: jaxde.Constrained(x[0], a - x[0]), id="a whole edge of minima"),
    ],
)
def test_a_degenerate_minimum_gives_nan(fun):
    def first(a):
        return jaxde.minimize(fun, [-1, -1], 1, args=(a,), algorithm="de", max_evals=1000, refine=True).x[0]

    assert np.isnan(jax.jit(jax.grad(first))(0.5))
