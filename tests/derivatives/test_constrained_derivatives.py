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
@pytest.mark.slow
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


def bowl(x, p):
    return (x[0] - p) ** 2 + (x[1] - 0.25) ** 2


NAN = np.nan
# For each objective and its two inequalities: p, the bounds, and the derivatives in p of x₁ and of the least value.
FORMS = {
    "slack on both sides": (lambda x, p: (bowl(x, p), x[0] - 0.6, 0.4 - x[0]), 0.5, (0, 1e3), (1, 0)),
    "slack and on a bound": (lambda x, p: (bowl(x, p), x[0] - 9, -x[0]), 0.5, (0, 1e3), (1, 0)),
    "active beside slack": (lambda x, p: (bowl(x, 0), p - x[0], x[0] - 0.6), 0.5, (0, 1e3), (1, 1)),
    "touched": (lambda x, p: (bowl(x, p), x[0] - 0.5, x[0] - 9), 0.5, (-2, 2), (NAN, 0)),
    "corner of an L1 ball": (lambda x, p: (bowl(x, 2), jnp.abs(x).sum() - p, x[0] - 9), 1, (-2, 2), (NAN, NAN)),
    "kink on a moving limit": (lambda x, p: (9 * jnp.abs(x.sum()) + x[1], p - x[1], x[0] - 9), 1, (-2, 2), (NAN, NAN)),
    "kink in another variable": (lambda x, p: (x[0] ** 2 + jnp.abs(x[1]), p - x[0], x[0] - 9), 1, (-2, 2), (NAN, 2)),
    "kink beside slack": (lambda x, p: (jnp.abs(x - 1).sum() + p, p - x[0], x[0] - 9), 0.5, (0, 100), (NAN, 1)),
}


@jax.jit
@jax.jacfwd
def of_form(p, number, lower, upper):
    """One program for every form."""

    def fun(x, p, number):
        f, *limits = jax.lax.switch(number, [form[0] for form in FORMS.values()], x, p)
        return jaxde.Constrained(f, limits)

    result = jaxde.minimize(fun, jnp.full(2, lower), upper, args=(p, number), algorithm="de", max_evals=6000, runs=3)
    return jnp.stack([result.x[:, 0], result.fun], axis=1)


@pytest.mark.parametrize("name", FORMS)
def test_wide_boxes_and_kinks_under_constraints(name, float32):
    _, p, bounds, expected = FORMS[name]
    found = of_form(float(p), list(FORMS).index(name), *map(float, bounds))
    np.testing.assert_allclose(found, [expected] * 3, atol=1e-2)


@pytest.mark.parametrize("transform", [jax.jacrev, wide(jax.jacfwd), wide(jax.hessian)])
@pytest.mark.slow
def test_every_product_is_at_full_precision(transform, float32):
    @jax.custom_jvp
    def length(x):
        return jnp.sum(x**2)

    length.defjvp(lambda primals, tangents: (length(*primals), 2 * primals[0] @ tangents[0]))

    def least(given):
        def fun(x):
            return jaxde.Constrained(length(x - given[0]), length(x) - 1, x[0] - x[1])

        result = jaxde.minimize(fun, jnp.full(3, -given[1]), 5, algorithm="de", max_evals=300)
        return jnp.append(result.x, result.fun)

    program = jax.jit(transform(least)).trace(jnp.array([2.0, 5.0])).lower(lowering_platforms=("tpu",)).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.wide
def test_a_curved_constraint_beside_a_slack_one_in_a_wide_box(float32):
    def least(p):
        fun = lambda x: jaxde.Constrained(x[0] + x[1], [x @ x - 2 * p**2, -1.1 - x[0]])  # noqa: E731
        result = jaxde.minimize(fun, [-1e3] * 2, 1e3, x0=[-0.999, -1.0009], algorithm="de", max_evals=500)
        return result.x[0], result.fun

    np.testing.assert_allclose(jax.jit(jax.jacfwd(least))(1.0), [-1, -2], atol=1e-2)
