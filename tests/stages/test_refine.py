import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.api.search import Search
from tests.support import host_sphere, quickly, solved, sphere, spy

SEEN = []


def valley(x, scale, broken):
    jax.debug.callback(lambda x: SEEN.append(np.array(x)), jax.lax.stop_gradient(x))
    nan_slope = jnp.sqrt(jnp.where(broken, 0 * x[0], 1.0)) * 0
    return scale * (jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + nan_slope)


def search(upper=2.0, scale=1.0, broken=False, refine=True, **settings):
    SEEN.clear()
    return jaxde.minimize(
        valley,
        [-2] * 4,
        upper,
        args=(scale, np.bool_(broken)),
        max_evals=1001,
        refine=refine,
        algorithm="rde",
        **settings,
    )


@pytest.mark.parametrize("scale", [1.0, 1e-30, 1e30])
def test_it_finishes_what_the_search_began_within_the_budget(scale):
    result = search(scale=scale, history=50)
    assert np.allclose(result.x, 1, atol=1e-6) and result.nfev == 1001 and result.status == jaxde.Status.MAX_EVALS
    assert result.history.fun[36] > 1e-3 * scale and (np.diff(result.history.fun) <= 0).all()
    assert result.history.fun[-1] == result.fun


def test_it_settles_on_a_bound_and_never_leaves_the_box():
    result = search(upper=0.5, history=50)
    assert np.min(SEEN) >= -2 and np.max(SEEN) <= 0.5 and result.x[0] == 0.5
    assert np.abs(jax.grad(valley)(result.x, 1.0, False)[1:]).max() < 1e-5


def test_nan_gradients_do_no_harm():
    result = search(broken=True, history=50)
    assert np.isfinite(SEEN).all() and result.fun <= result.history.fun[36] and result.nfev == 1001


@pytest.mark.quick
@pytest.mark.slow
def test_integers_and_feasibility_are_kept_in_lockstep_and_float32(lockstep, float32):
    def part(x):
        return jaxde.Constrained(sphere(x), 0.5 - x[1])

    result = jaxde.minimize(
        part, [-3, -1, -1], 3, integer=[True, False, False], refine=True, runs=3, max_evals=3000, chunk_size=2
    )
    assert (result.x[:, 0] == 0).all() and (result.x[:, 1] >= 0.5).all() and np.allclose(result.fun, 0.13, atol=1e-2)


def test_a_run_that_loses_patience_still_gets_one_descent():
    result = quickly(sphere, refine=True, patience=5)
    assert result.status == jaxde.Status.PATIENCE and result.nfev < 200 and solved(result.x)


def test_a_search_of_integers_alone_still_counts_as_refined():
    """Checkpoints go by that, and those of format 1 say so."""
    assert Search(sphere, [0, 0], 9, integer=True, max_evals=400, refine=True).plan.needs.jacobian_cost == 3


def test_a_function_with_no_gradient_is_refused():
    with pytest.raises(TypeError, match="refine=True needs jax.grad"):
        spy.minimize(host_sphere, refine=True)


def test_a_while_loop_is_differentiated_forward():
    def root(square):
        return jax.lax.while_loop(lambda y: jnp.abs(y * y - square) > 1e-14, lambda y: (y + square / y) / 2, square)

    result = quickly(lambda x: sphere(jax.vmap(root)(x + 2) - 1.2), max_evals=400, refine=True)
    np.testing.assert_allclose(result.x, 0.25, atol=1e-7)


def test_an_infinite_slope_on_a_bound_does_not_spoil_the_others():
    result = quickly(lambda x: jnp.sqrt(x[0]) + sphere(x[1]), [0, -1], 1, algorithm="auto", max_evals=150, refine=True)
    assert result.x[0] < 1e-12 and result.x[1] == pytest.approx(0.3, abs=1e-6)


@pytest.mark.slow
def test_it_follows_a_curved_equality():
    def on_the_sphere(x):
        return jaxde.Constrained(jnp.sum(x * jnp.array([1, 2, 2])), eq=jnp.sum(x**2) - 1, eq_tol=1e-9)

    result = quickly(on_the_sphere, algorithm="auto", max_evals=400, refine=True, runs=4)
    assert result.success.all() and np.allclose(result.x, np.array([[-1, -2, -2]]) / 3, atol=1e-4)
