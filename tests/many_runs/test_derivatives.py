import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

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


def test_forward_mode_second_derivatives_and_no_compiling_on_a_second_call(caplog):
    close(jax.jit(jax.hessian(lambda b: optimum(b).fun))(INSIDE), -np.linalg.inv(MATRIX))
    slope = jax.grad(lambda b: optimum(b).fun)
    slope(INSIDE)
    with jax.log_compiles():
        close(slope(PRESSED), [-1, 0.2])
    assert not any("Compiling" in record.message for record in caplog.records)


@pytest.mark.quick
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
