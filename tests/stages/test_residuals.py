import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxde
from bench.quality.fits import FITS
from jaxde import Residuals
from tests.support import LOWER, UPPER, quickly, solved, sphere, wide


@pytest.mark.parametrize(("name", "refine"), [("Thurber", True), wide("MGH17", False)])
@pytest.mark.slow
def test_a_fit_ends_where_scipy_does_from_the_truth(name, refine):
    fit = FITS[name]
    observed, *box = fit.instance(7)
    theirs = least_squares(fit.residuals, fit.truth, bounds=box, x_scale="jac", ftol=1e-14, args=(observed,))
    result = jaxde.minimize(
        lambda b: Residuals(fit.residuals(b, observed)), *box, max_evals=3000, refine=refine, runs=5
    )
    assert np.median(result.fun) == pytest.approx(2 * theirs.cost, rel=1e-6)


def test_any_method_takes_a_pytree_of_them_as_their_sum_of_squares():
    result = quickly(lambda x: jaxde.Constrained(Residuals({"a": x[:2, None] - 0.3, "b": [x[2] - 0.3, 2]}), -x[0]))
    assert solved(result.x) and result.fun == pytest.approx(4)


@pytest.mark.slow
def test_a_solver_solves_a_linear_fit_with_a_bound_in_a_few_steps():
    matrix, data = np.random.default_rng(0).normal(size=(9, 3)), np.random.default_rng(1).normal(size=9)
    theirs = least_squares(
        lambda x: matrix @ x - data, np.full(3, 0.1), bounds=(0, 1), tr_solver="exact", method="dogbox"
    )
    assert theirs.active_mask.any()
    solver = jaxde.Solver([0] * 3, 1, like=Residuals(data), target=2 * theirs.cost + 1e-12)
    state = solver.init()
    while not solver.done(state):
        xs, _, state = solver.ask(state)
        asked, state = state, solver.tell(state, [Residuals(matrix @ x - data) for x in np.asarray(xs)])
    assert solver.result(state).nfev < 50
    with pytest.raises(ValueError, match="0 residuals but like has 9"):
        solver.tell(asked, np.zeros(len(xs)))


def test_a_named_method_keeps_none_of_them():
    def size(count):
        solver = jaxde.Solver(LOWER, UPPER, algorithm="rde", like=Residuals(np.zeros(count)))
        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(solver.init)))

    assert size(10_000) == size(1)


@pytest.mark.parametrize(
    ("r", "error"), [(lambda x: x > 0, TypeError), (lambda x: [], ValueError), (lambda x: "x", TypeError)]
)
def test_what_is_not_real_numbers_is_refused(r, error):
    with pytest.raises(error, match="Residuals' r"):
        quickly(lambda x: Residuals(r(x)))


@pytest.mark.wide
def test_a_model_with_reverse_mode_only_is_refined_by_its_gradient():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    result = quickly(lambda x: Residuals(jnp.tile(same(x) - 0.3, 50)), max_evals=200, refine=True)
    assert sphere(result.x) < 1e-16
