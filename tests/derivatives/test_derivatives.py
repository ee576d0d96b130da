import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import wide

MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])


def bowl(x, b):
    """Least at x = MATRIX⁻¹b, where it is −b·x/2."""
    return x @ MATRIX @ x / 2 - b @ x


def optimum(b, upper=(1.0, 1.0), fun=bowl, **settings):
    return jaxde.minimize(fun, -1, upper, args=(b,), max_evals=4000, algorithm="de", **settings)


INSIDE, PRESSED = np.array([0.5, -1.0]), np.array([4.0, 0.4])  # the second presses x₁ against 1


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.quick
def test_closed_forms_inside_and_on_a_bound_under_jit_and_vmap():
    def both(b):
        result = optimum(b)
        return result.fun, result.x

    of_fun, of_x = jax.jit(jax.vmap(jax.jacrev(both)))(np.array([INSIDE, PRESSED]))
    close(of_fun, [-np.linalg.solve(MATRIX, INSIDE), [-1, 0.2]])
    close(of_x, [np.linalg.inv(MATRIX), [[0, 0], [0, 1 / 3]]])


@pytest.mark.slow
def test_forward_mode_second_derivatives_and_no_compiling_of_the_search_on_a_second_call(caplog):
    close(jax.jit(jax.hessian(lambda b: optimum(b).fun))(INSIDE), -np.linalg.inv(MATRIX))
    slope = jax.grad(lambda b: optimum(b).fun)
    slope(INSIDE)
    with jax.log_compiles():
        close(slope(PRESSED), [-1, 0.2])
    assert not any("Compiling" in record.message and "search" in record.message for record in caplog.records)


@pytest.mark.quick
@pytest.mark.slow
def test_closed_over_values_under_grad_of_jit_with_runs_and_refinement():
    @jax.jit
    def loss(b, sign):
        result = jaxde.minimize(lambda x: bowl(x, sign * b), [-1, -1], 1, max_evals=600, runs=2, refine=True, history=3)
        return result.best().x[0]

    close(jax.grad(loss)(INSIDE, 1), np.linalg.inv(MATRIX)[0])


def test_a_bound_that_holds_carries_the_optimum_along():
    def both(upper):
        result = optimum(PRESSED, upper)
        return result.fun, result.x

    of_fun, of_x = jax.jit(jax.jacfwd(both))(np.ones(2))
    close(of_fun, [2 - 0.2 - 4, 0])
    close(of_x, [[1, 0], [-1 / 3, 0]])


@pytest.mark.slow
def test_an_integer_stays_put():
    close(
        jax.jit(jax.jacrev(lambda b: optimum(b, integer=[True, False]).x))(np.array([0.3, 0.6])), [[0, 0], [0, 1 / 3]]
    )


@pytest.mark.parametrize(
    ("output", "why"),
    [
        (lambda b: optimum(b, fun=lambda x, key, b: bowl(x, b), stochastic=True).x[0], "stochastic"),
        (lambda b: optimum(b, history=2).history.fun[0], "history"),
    ],
)
def test_what_is_not_covered_is_an_error_unless_unused(output, why):
    with pytest.raises(NotImplementedError, match=why):
        jax.eval_shape(jax.grad(output), INSIDE)
    with pytest.raises(NotImplementedError, match=why):
        jax.jit(jax.jacfwd(output)).lower(INSIDE)
    assert jax.eval_shape(jax.grad(lambda b: b[0] * jax.lax.stop_gradient(output(b))), INSIDE).shape == (2,)


@pytest.mark.slow
def test_the_value_needs_only_a_first_derivative():
    @jax.custom_jvp
    def opaque(y):
        return y**2

    @opaque.defjvp
    def slope(primals, tangents):
        return opaque(*primals), jax.pure_callback(
            lambda y: 2 * y, *primals, *primals, vmap_method="expand_dims"
        ) * tangents[0]

    def search(b):
        return optimum(b, fun=lambda x, b: jnp.sum(opaque(x - b)))

    close(jax.jit(jax.grad(lambda b: search(b).fun))(PRESSED), [6, 0])
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.grad(lambda b: search(b).x[0]), PRESSED)


def rest(x):
    return (x[1] - 0.25) ** 2


DESIGN = np.float32([[1, 0.3], [0.8, -1], [1.2, 0.5], [0.4, 2], [-0.7, 1]])
DATA = np.float32([0.3, -0.4, 0.9, 0.5, 0.1])
NAN = np.nan

# For each objective: p, the bounds, and the derivatives in p of x₁ and of the least value.
KINKS = {
    "max": (lambda x, p: jnp.maximum((x[0] - p) ** 2, 4 * (x[0] + p) ** 2) + rest(x), 1, (-2, 2), (NAN, NAN)),
    "abs near a bound": (lambda x, p: jnp.abs(x[0] - p) + rest(x), 0.5, (0, 1000), (NAN, NAN)),
    "weak": (lambda x, p: 0.02 * jnp.abs(x[0] - p) + (x[0] - 0.505) ** 2 + rest(x), 0.5, (-2, 2), (NAN, NAN)),
    "tie": (lambda x, p: jnp.maximum(x[0] - p, p - x[0]) + (x[0] - 0.5) ** 2 + rest(x), 0.5, (-2, 2), (NAN, NAN)),
    "norm": (lambda x, p: 1 + jnp.linalg.norm(x - p), 0.5, (-2, 2), (NAN, NAN)),
    "L1 fit": (lambda x, p: jnp.abs(DESIGN @ x - p * DATA).sum() + x @ x / 9, 1, (-2, 2), (NAN, NAN)),
    "one of two moves": (lambda x, p: 0.1 * jnp.abs(x[0] - p) + 10 * jnp.abs(x[1]), 0.5, (-2, 2), (NAN, NAN)),
    "cliff": (lambda x, p: jnp.where(x[0] < p, jnp.nan, x[0]) + rest(x), 0.5, (-2, 2), (NAN, NAN)),
    "abs plus p": (lambda x, p: jnp.abs(x).sum() + p, 0.5, (-2, 2), (NAN, 1)),
    "lasso": (lambda x, p: ((x[0] - 1) ** 2 + rest(x)) / 2 + p * jnp.abs(x).sum(), 0.5, (-2, 2), (NAN, 0.5)),
    "lasso with no zero": (
        lambda x, p: ((x[0] - 1) ** 2 + rest(x)) / 2 + p * jnp.abs(x).sum(),
        0.2,
        (-2, 2),
        (-1, 0.85),
    ),
    "relu on a bound": (lambda x, p: (x[0] - p) ** 2 + jax.nn.relu(x[0]) + rest(x), 0.2, (0, 1), (0, 0.4)),
}
SMOOTH = {
    "large constant": (lambda x, p: 1e3 + (x[0] - p) ** 2 + rest(x) + 9 * p, 0.5, (-2, 2), (1, 9)),
    "coarse rounding": (lambda x, p: jnp.mean((1e4 + x[0] - (1e4 + DATA + p)) ** 2) + rest(x), 0.5, (-2, 2), (1, 0)),
    "ill-conditioned": (lambda x, p: 1e3 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2 * p) ** 2, 0.5, (-2, 2), (1, 0)),
    "quartic": (lambda x, p: jnp.sum((x - p) ** 4) + p, 0.5, (-2, 2), (1, 1)),
    "rounded corner": (lambda x, p: jnp.sum(jnp.sqrt((x - p) ** 2 + 1e-4)), 0.5, (-2, 2), (1, 0)),
    "root on a bound": (lambda x, p: jnp.sqrt(x[0]) + rest(x) + p, 0.5, (0, 1), (0, 1)),
}
WIDE_BOXES = {
    "a thousand": (lambda x, p: (x[0] - p) ** 2 + rest(x), 0.5, (0, 1e3), (1, 0)),
    "very near": (lambda x, p: (x[0] - p) ** 2 + rest(x), 1e-3, (0, 1e3), (1, 0)),
    "far from 0": (lambda x, p: jnp.sum((x - p) ** 2), 1000.5, (1e3, 2e3), (1, 0)),
    "pressed": (lambda x, p: (x[0] - p) ** 2 + rest(x), -0.5, (0, 1e3), (0, -1)),
    "touched": (lambda x, p: (x[0] - p) ** 2 + rest(x), 0, (0, 1e3), (NAN, 0)),
}
FORMS = KINKS | SMOOTH | WIDE_BOXES


@functools.partial(jax.jit, static_argnames="max_evals")
@jax.jacfwd
def of_form(p, number, lower, upper, max_evals=5000):
    """One program for every form."""

    def fun(x, p, number):
        return jax.lax.switch(number, [form[0] for form in FORMS.values()], x, p)

    result = jaxde.minimize(
        fun, jnp.full(2, lower), upper, args=(p, number), algorithm="de", max_evals=max_evals, runs=3
    )
    return jnp.stack([result.x[:, 0], result.fun], axis=1)


def check_form(name, atol=1e-2, **settings):
    _, p, bounds, expected = FORMS[name]
    found = of_form(float(p), list(FORMS).index(name), *map(float, bounds), **settings)
    np.testing.assert_allclose(found, [expected] * 3, rtol=5e-3, atol=atol)


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.slow
def test_a_kink_gives_nan_unless_every_side_agrees(name, float32):
    check_form(name)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.slow
def test_a_smooth_minimum_is_not_taken_for_a_kink(name, float32):
    check_form(name)


@pytest.mark.parametrize("name", WIDE_BOXES)
def test_nearness_to_a_bound_does_not_depend_on_the_width_of_the_box(name, float32):
    check_form(name)


@pytest.mark.wide
def test_a_small_budget_tells_kinks_from_smooth_minima(float32):
    for name in ("max", "L1 fit", "lasso", "lasso with no zero", "large constant", "quartic"):
        check_form(name, atol=0.1, max_evals=400)


@pytest.mark.wide
def test_kinks_are_found_in_float64():
    for name in KINKS:
        check_form(name)


@pytest.mark.wide
@pytest.mark.parametrize(
    ("upper", "settings"),
    [(1e6, {}), (1e9, {"log": True}), (np.inf, {"x0": 1.0, "spread": 1e3})],
    ids=["a million", "log", "spread"],
)
def test_nearness_to_a_bound_with_other_scales(upper, settings, float32):
    def least(p):
        return jaxde.minimize(lambda x: (x - p) ** 2, 0.499, upper, algorithm="de", max_evals=3000, **settings).x

    assert jax.jit(jax.grad(least))(0.5) == pytest.approx(1)


@pytest.mark.wide
def test_a_kink_near_a_bound_does_not_move_with_it(float32):
    def least(lower):
        return jaxde.minimize(lambda x: jnp.abs(x - 0.5), lower, 1000, algorithm="de", max_evals=2000).fun

    slope = jax.jit(jax.grad(least))
    assert [slope(lower) for lower in (0.0, 0.1, 0.2, 0.3, 0.75)] == [0, 0, 0, 0, 1]


@pytest.mark.wide
def test_the_value_of_a_lasso_in_many_variables(float32):
    centre = np.linspace(-1, 1, 100, dtype=np.float32)
    solution = np.sign(centre) * np.maximum(np.abs(centre) - 0.5, 0)

    def least(p):
        lasso = lambda x: jnp.sum((x - centre) ** 2 / 2 + p * jnp.abs(x))  # noqa: E731
        result = jaxde.minimize(lasso, [-2] * 100, 2, x0=solution, algorithm="de", max_evals=2000)
        return result.x[0], result.fun

    np.testing.assert_allclose(jax.jit(jax.jacrev(least))(0.5), [NAN, np.abs(solution).sum()], rtol=1e-4)


def scalar_search(p=0.5, scale=1.0, lower=-2.0, **settings):
    result = jaxde.minimize(
        lambda x, p: scale * (x - p) ** 2 + p**2, lower, 2.0, args=(p,), algorithm="de", max_evals=600, **settings
    )
    return result.x + result.fun


@pytest.mark.parametrize("number", [float, np.float32, np.float64])
@pytest.mark.parametrize(
    ("name", "expected"), [("p", 3), wide("scale", 0), wide("lower", 2), wide("x0", 0), wide("target", 0)]
)
@pytest.mark.slow
def test_plain_numbers_as_primals_and_tangents(name, expected, number, float32):
    def search(value):
        return scalar_search(**{name: value})

    one = number(1)
    assert jax.jvp(search, (one,), (one,))[1] == pytest.approx(expected, abs=2e-3)
    assert jax.linearize(search, one)[1](one) == pytest.approx(expected, abs=2e-3)


@pytest.mark.wide
def test_second_derivatives_at_a_plain_number(float32):
    assert jax.hessian(scalar_search)(1.0) == pytest.approx(2, abs=1e-4)
    assert jax.jvp(jax.grad(scalar_search), (1.0,), (1.0,))[1] == pytest.approx(2, abs=1e-4)


@pytest.mark.wide
def test_the_value_needs_no_derivative_in_x():
    def least(p):
        def fun(x):
            return p * jax.pure_callback(lambda x: 1 + x**2, x, x, vmap_method="expand_dims")

        return jaxde.minimize(fun, -1.0, 1.0, algorithm="de", max_evals=600).fun

    close(jax.jit(jax.grad(least))(2.0), 1)
