"""The promises, for every algorithm. `make test` takes one of each kind."""

import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.algorithms.memory_de import VARIANTS
from tests.support import LOWER, UPPER, host_sphere, spy, wide


def matrix(*always):
    names = ("auto", *jaxde.ALGORITHMS)
    cases = [name if name in always else wide(name) for name in names]
    return pytest.mark.parametrize("algorithm", cases)


LARGEST = np.finfo(float).max
# Their papers' rules: a local search with absolute tolerances, and velocities that are evaluated as points.
DEPENDS_ON_OFFSETS = {"mlshade-rl", *(name for name in jaxde.ALGORITHMS if "bde" in name or "ihde" in name)}


@matrix("auto", "rdex", "cma-es", "ihde-hpso5")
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

    def test_the_value_is_that_of_the_function_as_it_is_now(self, algorithm):
        model = types.SimpleNamespace()

        def loss(x):
            return jnp.sum((x - model.data) ** 2)

        for model.data in (0.2, 0.8):
            result = jaxde.minimize(loss, LOWER, UPPER, algorithm=algorithm, max_evals=3003)
            assert result.fun == pytest.approx(np.sum((np.asarray(result.x) - model.data) ** 2), rel=1e-9)
            assert np.abs(result.x.mean() - model.data) < 0.3

    @pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
    @pytest.mark.parametrize("source", ["fun", "callback"])
    def test_whatever_ends_a_call_carries_the_best_points(self, algorithm, kind, source):
        def raises_late(x):
            if len(spy.batches) == 20:
                raise kind
            return host_sphere(x)

        def raises(result):
            raise kind

        with pytest.raises(kind) as raised:
            if source == "fun":
                spy.minimize(raises_late, algorithm=algorithm)
            spy.minimize(host_sphere, algorithm=algorithm, callback=raises)
        result = raised.value.result
        assert result.status == jaxde.Status.INTERRUPTED and result.success and result.fun in spy.values
        assert result.fun <= spy.values[: int(0.85 * len(spy.values))].min()
        assert result.fun == host_sphere(np.asarray(result.x))

    def test_while_nothing_succeeds_the_box_is_sampled(self, algorithm):
        spy.minimize(lambda x: np.nan, algorithm=algorithm)
        late = np.unique(spy.points[len(spy.points) // 2 :], axis=0)
        assert all(stats.kstest(column, stats.uniform(-1, 2).cdf).pvalue > 1e-4 for column in late.T)


@matrix("cma-es", "ihde-bpso4")
def test_constraints_integers_and_pytrees_in_float32_under_scan_and_vmap(algorithm, float32):
    def part(x, broken):
        value = (x["teeth"] - 2.6) ** 2 + jnp.sum((x["size"] - 0.3) ** 2)
        return jaxde.Constrained(jnp.where(broken | (x["size"][1] < -0.5), jnp.nan, value), x["size"][0])

    bounds = {"size": [-1, -1], "teeth": -0.7}, {"size": [1, 1], "teeth": 5.5}
    settings = {"integer": {"size": False, "teeth": True}, "like": jaxde.Constrained(0.0, 0.0), "max_evals": 6000}
    solver = jaxde.Solver(*bounds, algorithm=algorithm, **settings)

    def run(key, broken):
        def step(state, _):
            xs, _, state = solver.ask(state)
            return solver.tell(state, jax.vmap(part, (0, None))(xs, broken)), xs

        return jax.lax.scan(step, solver.init(key), length=solver.max_steps + 2)

    states, xs = jax.jit(jax.vmap(run))(jnp.arange(9), jnp.arange(9) == 8)
    result = solver.result(states)
    assert np.isin(xs["teeth"], range(6)).all() and (abs(xs["size"]) <= 1).all()
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(states))
    assert result.nfev.tolist() == [6000] * 9 and result.success.tolist() == [True] * 8 + [False]
    assert (result.x["size"][:8, 0] <= 0).all() and result.x["teeth"][0] == 3
    # The least is 0.25. The memory methods stall by nature, so only their typical run comes near it.
    assert (np.median if algorithm in VARIANTS else np.max)(result.fun[:8]) < 0.3


@pytest.mark.parametrize("algorithm", ["rdex", *map(wide, ("rde26", "lsrtde"))])
@pytest.mark.slow
def test_the_greediest_methods_do_not_settle_while_epsilon_excuses_them(algorithm):
    def half_space(x):
        return jaxde.Constrained(jnp.sum((x - 0.3) ** 2), x[0])

    result = jaxde.minimize(half_space, LOWER, UPPER, algorithm=algorithm, max_evals=6000, runs=40)
    np.testing.assert_allclose(result.fun, 0.09, atol=1e-3)
