import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from tests.support import LOWER, UPPER, host_sphere, lanes_of, solved, sphere, spy


def test_a_run_depends_on_the_key_and_its_number_alone():
    five, two, one = (spy.minimize(host_sphere, max_evals=300, key=7, runs=runs) for runs in (5, 2, None))
    np.testing.assert_array_equal(five.x[:2], two.x)
    np.testing.assert_array_equal(five.x[0], one.x)
    firsts = {
        tuple(spy.minimize(lambda x: 0.0, max_evals=300, key=key, runs=3).x[run].tolist())
        for key in (0, 1)
        for run in range(3)
    }
    assert len(firsts) == 6
    assert all(leaf.shape[0] == 5 for leaf in jax.tree.leaves(five))


@pytest.mark.wide
def test_every_form_of_a_key_means_the_same():
    keys = (7, np.int64(7), jnp.int32(7), jax.random.key(7), jax.random.PRNGKey(7))
    chex.assert_trees_all_equal(*(spy.minimize(host_sphere, key=key) for key in keys))


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"key": 1.5}, TypeError, "key=1.5"),
        ({"key": np.arange(3)}, TypeError, "runs="),
        ({"args": np.ones(2)}, TypeError, r"args=\(data,\)"),
        ({"x0": [0, 2, 0]}, ValueError, r"x0\[1\] = 2.0 is outside"),
        ({"x0": [0, np.nan, 0]}, ValueError, r"x0\[1\] = nan"),
        ({"x0": [0, 0]}, ValueError, r"x0 has shape \(2,\)"),
        ({"x0": np.zeros((3, 3)), "max_evals": 2}, ValueError, "3 points but max_evals is 2"),
        ({"x0": np.zeros((60, 3)), "algorithm": "rde"}, ValueError, "population is 54"),
        ({"history": 11, "max_evals": 10}, ValueError, "history=11"),
        ({"target": np.nan}, ValueError, "target is NaN"),
        ({"target": [1, 2]}, TypeError, "target"),
        ({"max_evals": 2**31}, ValueError, "max_evals"),
        ({"runs": True}, TypeError, "runs=True"),
        ({"algorithm": jaxde.ALGORITHMS["rde"]}, TypeError, "call its constructor"),
        ({"devices": "cpu"}, TypeError, "jax.devices"),
    ],
)
def test_mistakes_are_named_before_compiling(settings, error, message):
    with pytest.raises(error, match=message):
        jaxde.minimize(sphere, LOWER, UPPER, **settings)


@pytest.mark.parametrize("settings", [{"population": 3}, {"population": 5.5}, {"perturbation": 2}])
def test_an_algorithm_checks_its_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        jaxde.ALGORITHMS["rde"](**settings)


@pytest.mark.slow
def test_several_starting_points_come_first_and_patience_counts_from_the_last_gain():
    x0 = [[1, 1, 1], [0.3, 0.3, 0.3], [0, 0, -1]]
    result = spy.minimize(host_sphere, x0=x0, patience=100, history=4)
    np.testing.assert_array_equal(spy.points[:3], x0)
    lanes = lanes_of(jaxde.Solver(LOWER, UPPER, x0=x0, patience=100, max_evals=3003))
    assert result.status == Status.PATIENCE and 102 <= result.nfev < 102 + lanes
    np.testing.assert_array_equal(result.history.fun, np.zeros(4))


def test_a_list_of_pytrees_is_several_starting_points():
    solver = jaxde.Solver({"a": 0, "b": [0, 0]}, 1, x0=[{"a": 0.5, "b": [0, 1]}, {"a": 1, "b": [0.25, 0]}])
    xs, _, _ = solver.ask(solver.init())
    assert xs["a"][:2].tolist() == [0.5, 1] and xs["b"][:2].tolist() == [[0, 1], [0.25, 0]]


@pytest.mark.quick
@pytest.mark.slow
def test_under_vmap_bad_lanes_fail_alone():
    def search(key, centre, lower, x0, target):
        def distance(x):
            return spy(x) + jnp.sum((x - centre) ** 2)

        return jaxde.minimize(distance, lower, 1, key=key, x0=x0, target=target, runs=2, max_evals=2000)

    centres, lowers, starts = np.full((6, 3), 0.3), np.full((6, 3), -1.0), np.zeros((6, 3))
    targets = np.array([-1, -1, -1, -1, np.nan, 0.01])
    centres[1], lowers[2, 1], starts[3, 0] = np.nan, np.nan, 5
    spy.watch(lambda x: 0.0)
    result = jax.jit(jax.vmap(search))(jnp.arange(6), centres, lowers, starts, targets)
    best = result.best()
    expected = ["MAX_EVALS", "ALL_FAILED", "INVALID_BOUNDS", "INVALID_X0", "INVALID_TARGET", "TARGET"]
    assert [Status(code).name for code in best.status.tolist()] == expected
    assert best.success.tolist() == [True, False, False, False, False, True]
    assert result.x.shape == (6, 2, 3) and solved(best.x[0]) and best.nfev[5] < 1000
    np.testing.assert_array_equal(best.fun, result.fun.min(axis=1))
    assert best.best() is best and (np.abs(spy.points) <= 1).all()


def test_progress_is_refused_under_jit_even_with_nothing_traced():
    with pytest.raises(ValueError, match="progress"):
        jax.jit(lambda: jaxde.minimize(sphere, LOWER, UPPER, progress=True))()


def test_the_progress_bar_fills(capsys):
    spy.minimize(host_sphere, runs=3, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.quick
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_float32_takes_float64_bounds(float32):
    result = jaxde.minimize(sphere, np.array([-1, 0.7]), np.array([1, 0.7]), runs=3, max_evals=2000)
    assert result.x.dtype == result.fun.dtype == np.float32 and not jax.config.jax_enable_x64
    assert solved(result.x[:, 0]) and (result.x[:, 1] == np.float32(0.7)).all()


def test_each_leaf_keeps_its_float_type():
    lower = (np.zeros(1, np.float16), np.zeros(1, np.float32), np.zeros(1))
    result = jaxde.minimize(lambda x: sum(map(sphere, x)), lower, 1, max_evals=2000)
    assert [leaf.dtype for leaf in result.x] == [np.float16, np.float32, np.float64]
    assert solved(np.concatenate(result.x))


def test_a_changed_unhashable_argument_is_never_stale():
    @dataclasses.dataclass
    class Setting:
        value: float

    setting = Setting(1.0)
    for setting.value in (1.0, 2.0):
        solver = jaxde.Solver(0, 1, algorithm="de", max_evals=4)
        assert solver.result(solver.step(solver.init(), lambda x, s: s.value, setting)).fun == setting.value


def test_results_read_well():
    assert "status=MAX_EVALS" in repr(spy.minimize(host_sphere))
    assert "3 runs, 0 successful" in repr(spy.minimize(lambda x: np.nan, runs=3))
