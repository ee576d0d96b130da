import cma
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.core.box import Box
from jaxde.stages.cma.folding import Folding
from jaxde.stages.cma.gaussian import Gaussian
from jaxde.stages.cma.rates import Rates
from tests.support import solved, sphere


def search(fun, dim, **settings):
    return jaxde.minimize(fun, [-1] * dim, 1, algorithm="cma-es", **settings)


@pytest.mark.parametrize(("dim", "size"), [(5, 8), (30, 14), (10, 160)])
def test_the_weights_are_pycmas(dim, size):
    theirs, rates = (
        cma.CMAEvolutionStrategy([0] * dim, 1, {"popsize": size, "verbose": -9}).sp,
        Rates.of(jnp.int32(size), 200, dim, False),
    )
    weights = rates.weights(jnp.arange(size))
    np.testing.assert_allclose(weights[: size // 2], theirs.weights[: size // 2], rtol=1e-4)
    assert float(rates.effective) == pytest.approx(theirs.weights.mueff, rel=1e-5)
    assert float(weights.sum()) == pytest.approx(float(rates.total), abs=1e-5) and (weights[size // 2 :] <= 0).all()


def test_the_factor_follows_the_tutorials_update_of_the_covariance():
    random, dim, size = np.random.default_rng(0), 12, 10
    factor, z, rates = (
        random.normal(size=(dim, dim)),
        random.normal(size=(size, dim)),
        Rates.of(jnp.int32(size), size, dim, False),
    )
    weights = np.asarray(rates.weights(jnp.arange(size)), float)
    before = Gaussian.round(jnp.zeros(dim), 1, is_diagonal=False)._replace(factor=jnp.asarray(factor))
    after = before.learnt(before.sums(jnp.asarray(z), jnp.asarray(weights)), rates)

    y, c, one, many = z @ factor.T, *map(float, (rates.shape_path, rates.rank_one, rates.rank_many))
    shift = np.maximum(weights, 0) @ y
    path = np.sqrt(c * (2 - c) * float(rates.effective)) * shift
    scaled = np.where(weights < 0, weights * dim / (z**2).sum(1), weights)
    change = one * np.outer(path, path) + many * (y.T * scaled) @ y - (one + many * weights.sum()) * factor @ factor.T
    np.testing.assert_allclose(after.mean, shift)
    assert np.linalg.norm(after.factor @ after.factor.T - factor @ factor.T - change) < 0.05 * np.linalg.norm(change)


def test_folding_keeps_the_inside_and_is_flat_on_a_bound():
    folding, points = Folding.of(Box(jnp.array([2.0]), jnp.array([6.0]))), jnp.linspace(2, 6, 101)[:, None]
    np.testing.assert_allclose(folding.folded(folding.unfolded(points)), points)
    np.testing.assert_allclose(folding.unfolded(points)[10:-10] * 2, points[10:-10])
    assert abs(jax.jacfwd(folding.folded)(folding.unfolded(points[:1])).item()) < 1e-9


@pytest.mark.quick
def test_it_learns_a_rotated_ellipsoid_in_float32(float32):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0].astype(np.float32)
    result = search(lambda x: jnp.sum(1e6 ** jnp.linspace(0, 1, 10) * (turn @ x) ** 2), 10, runs=8, target=1e-10)
    assert (result.fun <= 1e-10).all() and np.median(result.nfev) < 6000


def test_its_products_ask_for_full_precision(float32):
    program = str(jax.make_jaxpr(lambda: search(sphere, 30).fun)())
    assert program.count("dot_general") == program.count("precision=(Precision.HIGHEST") > 0


@pytest.mark.slow
def test_each_restart_doubles_the_population():
    solver = jaxde.Solver([-1], 1, algorithm="cma-es", max_evals=4000)
    state, generations = solver.init(), []
    for _ in range(45):
        state = solver.step(state, lambda x: 1.0)
        generations.append(int(state.run.record.generations))
    # A flat function ends each run after three generations. A batch has four points.
    assert (4 * np.bincount([0, *generations]))[:12].tolist() == [4] * 3 + [8] * 3 + [16] * 3 + [32] * 3


def test_one_variable_and_a_minimum_on_a_bound():
    assert solved(search(sphere, 1, max_evals=300).x) and search(jnp.sum, 1, max_evals=300).fun < -1 + 1e-9


def test_integers_keep_enough_spread_to_be_corrected():
    def stiff(x):
        return jnp.sum(1e4 * (x[:5] - 0.3) ** 2 + (x[5:] - 7) ** 2)

    result = jaxde.minimize(
        stiff, [-20] * 10, 20, integer=np.arange(10) >= 5, algorithm="cma-es", max_evals=4000, runs=8
    )
    assert (result.x[:, 5:] == 7).all() and solved(result.x[:, :5])


@pytest.mark.wide
def test_a_thousand_variables_take_memory_in_proportion(float32):
    def numbers(dim):
        return sum(
            leaf.size for leaf in jax.tree.leaves(jax.eval_shape(jaxde.Solver([0] * dim, 1, algorithm="cma-es").init))
        )

    assert numbers(5000) < 2.3 * numbers(2500) and search(sphere, 1000, target=1e-6).nfev < 150_000


def test_it_starts_from_x0_under_the_accelerators_plan(lockstep):
    def needle(x):
        return sphere(x) - 9 * jnp.exp(-20 * jnp.sum((x + 0.8) ** 2))

    assert (search(needle, 4, x0=[-0.8] * 4, runs=3, max_evals=2000).fun < -4).all()
