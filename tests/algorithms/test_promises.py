"""The five promises, for every algorithm. `make test` takes one of each kind."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import host_sphere, spy


def matrix(*always):
    names = ("auto", *jaxde.ALGORITHMS)
    cases = [name if name in always else pytest.param(name, marks=pytest.mark.wide) for name in names]
    return pytest.mark.parametrize("algorithm", cases)


LARGEST = np.finfo(float).max
# Their papers' rules: a local search with absolute tolerances, and velocities that are evaluated as points.
DEPENDS_ON_OFFSETS = {"mlshade-rl", *(name for name in jaxde.ALGORITHMS if "bde" in name or "ihde" in name)}


@matrix("auto", "rdex", "de", "mlshade-rl", "ihde-hpso5")
class TestPromises:
    @pytest.mark.parametrize("bounds", [([-LARGEST] * 3, [LARGEST] * 3), ([1, 0.7, -1e-300], [1 + 1e-15, 0.7, 1e-300])])
    def test_no_point_leaves_the_box(self, algorithm, bounds):
        result = spy.minimize(lambda x: -np.abs(x).max(-1), *bounds, algorithm=algorithm)
        assert ((spy.points >= bounds[0]) & (spy.points <= bounds[1])).all() and result.success

    def test_failures_rank_last(self, algorithm):
        def patchy(x):
            failures = [x[..., 0] < -0.5, x[..., 1] > 0.8, x[..., 2] < -0.8]
            return np.select(failures, [np.nan, -np.inf, np.inf], host_sphere(x))

        result = spy.minimize(patchy, algorithm=algorithm)
        assert result.fun == spy.values[np.isfinite(spy.values)].min() < 0.1 and np.isfinite(spy.points).all()
        assert spy.minimize(lambda x: np.nan, algorithm=algorithm).status == jaxde.Status.ALL_FAILED

    def test_the_search_is_the_same_in_other_units(self, algorithm):
        def points(scale, offset, units):
            # In whole steps, so that the offset rounds nothing away.
            spy.minimize(
                lambda x: scale * np.rint(1e9 * host_sphere(x / units)) + offset, -units, units, algorithm=algorithm
            )
            return spy.points[:400] / units

        plain = points(1, 0, np.ones(3))
        np.testing.assert_allclose(points(2.0**-600, 0, np.array([2.0**-40, 1, 2.0**90])), plain, rtol=1e-9)
        if algorithm not in DEPENDS_ON_OFFSETS:
            np.testing.assert_allclose(points(1, 2.0**33, np.ones(3)), plain, rtol=1e-9)

    def test_the_same_call_gives_the_same_bits(self, algorithm):
        first, second = (spy.minimize(host_sphere, algorithm=algorithm, runs=3) for _ in range(2))
        chex.assert_trees_all_equal(first, second)
        assert (first.nfev == 3003).all()

    def test_bad_values_are_refused_or_get_a_status(self, algorithm):
        with pytest.raises(ValueError, match="swap"):
            spy.minimize(host_sphere, 1, [0], algorithm=algorithm)

        def start(lower):
            solver = jaxde.Solver(lower, [0], algorithm=algorithm)
            return solver.result(solver.init())

        assert jax.jit(start)(1.0).status == jaxde.Status.INVALID_BOUNDS


@matrix("mlshade-rl", "ihde-bpso4")
def test_constraints_integers_and_pytrees_in_float32_under_scan_and_vmap(algorithm, float32):
    def part(x, broken):
        value = (x["teeth"] - 2.6) ** 2 + jnp.sum((x["size"] - 0.3) ** 2)
        return jaxde.Constrained(jnp.where(broken | (x["size"][1] < -0.5), jnp.nan, value), x["size"][0])

    bounds = {"size": [-1, -1], "teeth": -0.7}, {"size": [1, 1], "teeth": 5.5}
    settings = {"integer": {"size": False, "teeth": True}, "like": jaxde.Constrained(0.0, 0.0), "max_evals": 6000}
    solver = jaxde.Solver(*bounds, algorithm=algorithm, **settings)

    def run(broken):
        def step(state, _):
            xs, _, state = solver.ask(state)
            return solver.tell(state, jax.vmap(part, (0, None))(xs, broken)), xs

        return jax.lax.scan(step, solver.init(), length=solver.max_steps + 2)

    states, xs = jax.jit(jax.vmap(run))(jnp.array([False, True]))
    result = solver.result(states)
    assert np.isin(xs["teeth"], range(6)).all() and (abs(xs["size"]) <= 1).all()
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(states))
    assert result.nfev.tolist() == [6000] * 2 and result.success.tolist() == [True, False]
    assert result.x["teeth"][0] == 3 and result.x["size"][0, 0] <= 0 and result.fun[0] < 0.3
