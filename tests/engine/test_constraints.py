"""Constraints and integers, from the user's side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import Constrained
from jaxde.algorithms.memory_de import VARIANTS
from tests.support import LOWER, UPPER, host_sphere, solved, sphere, spy, wide

ALGORITHMS = ["auto", "rdex-csop", *map(wide, ("rde", "rdex", "lshade"))]


def linear(x, slopes, offsets, plane):
    return Constrained(sphere(x), ineq=slopes @ x + offsets, eq=plane @ x)


def search(algorithm, slopes=((0, 0, 0),) * 2, offsets=(0, 0), plane=(0, 0, 0), target=-np.inf):
    """One compiled program for any two linear inequalities and one equality."""
    args = tuple(np.array(part, float) for part in (slopes, offsets, plane))
    return jaxde.minimize(linear, LOWER, UPPER, args=args, algorithm=algorithm, history=50, target=target)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
class TestLinearConstraints:
    @pytest.mark.slow
    def test_an_equality(self, algorithm):
        result = search(algorithm, plane=(1, 1, 1))
        assert result.feasible and solved(result.x, 0) and solved(result.fun, 0.27) and abs(result.x.sum()) <= 1.0001e-4

    def test_an_impossible_one(self, algorithm):
        result = search(algorithm, slopes=((-1, 0, 0), (0, 0, 0)), offsets=(2, 0), target=100)
        assert solved(result.x[0], 1) and solved(result.violation, 1 / 3)
        assert not result.feasible and not result.success and result.nfev == 30_000 and "violation" in repr(result)
        assert (np.diff(result.history.violation) <= 0).all() and result.history.violation[-1] == result.violation

    def test_a_vector(self, algorithm):
        result = search(algorithm, slopes=np.eye(3)[:2])
        assert result.success and solved(result.x, [0, 0, 0.3]) and result.fun == pytest.approx(sphere(result.x))

    @pytest.mark.parametrize("failure", [np.nan, np.inf])
    def test_one_that_is_not_finite_is_a_failure(self, algorithm, failure):
        result = search(algorithm, offsets=(failure, 0))
        assert result.status == jaxde.Status.ALL_FAILED and not result.success

    def test_a_limit_of_infinity_is_met(self, algorithm):
        result = search(algorithm, slopes=np.eye(3)[:2], offsets=(-np.inf, 0))
        assert result.success and result.violation == 0 and solved(result.x, [0.3, 0, 0.3])


def test_auto_does_not_mind_the_units_of_constraints():
    plain, scaled = (
        search("auto", slopes=np.diag(units)[:2], target=0.181) for units in ([1, 1, 0], [2.0**40, 2.0**-40, 0])
    )
    assert plain.nfev == scaled.nfev < 30_000
    np.testing.assert_allclose(scaled.x, plain.x, rtol=1e-6)


def linear_program(x, gains, slopes, limits):
    return Constrained(-jnp.sum(gains * x), ineq=jnp.sum(slopes * x[None], axis=1) - limits)


@pytest.mark.parametrize("algorithm", ["de", *(wide(name) for name in ["auto", *jaxde.ALGORITHMS] if name != "de")])
@pytest.mark.slow
def test_a_population_does_not_collapse_outside_a_small_feasible_corner(algorithm, float32):
    def solutions(*args):
        args = tuple(map(np.float32, args))
        return jaxde.minimize(linear_program, [0, 0], 1000, args=args, algorithm=algorithm, runs=24)

    near = solutions([1, 1], [[1, 2], [2, 1]], [3, 3])
    far = solutions([-2, -3], [[-1, -2], [-3, -1]], [-2985, -3980])
    assert near.feasible.all() and far.feasible.all()
    # The memory methods stall by nature, and `rdex-csop` keeps its paper's ε.
    typical = np.median if algorithm in (*VARIANTS, "rdex-csop") else np.max
    assert typical(near.fun) < -2 + 0.02 and typical(far.fun) < 4975 + (2 if algorithm in VARIANTS else 0.02)


@pytest.mark.quick
def test_an_integer():
    result = spy.minimize(
        lambda n: (n[..., 0] - 2.6) ** 2, [0], [5], integer=[True], algorithm=jaxde.ALGORITHMS["rde"](population=1200)
    )
    assert result.x == 3 and set(spy.points.ravel()) == set(range(6)) and not np.signbit(spy.points).any()
    assert stats.chisquare(np.bincount(spy.points[:1200, 0].astype(int))).pvalue > 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lower": [0, 0.2], "upper": 0.8, "integer": True}, r"x\[1\] is an integer, but \[0.2, 0.8\] holds none"),
        ({"lower": [0, 0], "upper": 5, "integer": [2, 0]}, "booleans"),
        ({"lower": [0, 0], "upper": 5, "integer": [True]}, "shaped like lower"),
        ({"lower": [0, 0], "upper": 5, "integer": [False, True], "x0": [0.5, 0.5]}, r"x0\[1\] = 0.5 is not whole"),
    ],
)
def test_mistakes_with_integers(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxde.minimize(sphere, **settings)


def test_traced_bounds_that_hold_no_integer_get_a_status():
    def status(upper):
        solver = jaxde.Solver(0.2, upper, integer=True)
        return solver.result(solver.init()).status

    assert jax.vmap(status)(jnp.array([0.8, 1.0])).tolist() == [jaxde.Status.INVALID_BOUNDS, jaxde.Status.RUNNING]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda x: Constrained(x), "shape"),
        (lambda x: Constrained(1, x < 0), "x - limit"),
        (lambda x: Constrained(1, eq=x, eq_tol=-1), "eq_tol"),
        (lambda x: Constrained(1, eq=x, eq_tol=[1, 1]), "one for each"),
    ],
)
def test_mistakes_with_constraints(value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxde.minimize(value, LOWER, UPPER)


def test_every_way_to_tell_constraints_means_the_same():
    def value(x):
        return Constrained(host_sphere(x), ineq=x[:2] + 2, eq=x[2], eq_tol=0.5)

    solver = jaxde.Solver(LOWER, UPPER, algorithm="de", like=value(np.zeros(3)))
    xs, mask, state = solver.ask(solver.init())
    xs = np.asarray(xs)
    whole = Constrained(host_sphere(xs), xs[:, :2] + 2, xs[:, 2], 0.5)
    as_lists = Constrained(whole.f.tolist(), list(whole.ineq), whole.eq.tolist(), np.full(len(xs), 0.5))
    violations = (xs[:, :2].sum(1) + 4 + np.where(abs(xs[:, 2]) > 0.5, abs(xs[:, 2]), 0)) / 3
    for told in (whole, as_lists, [value(x) for x in xs]):
        assert solver.result(solver.tell(state, told)).violation == pytest.approx(violations[mask].min())
    with pytest.raises(ValueError, match="like="):
        solver.tell(state, whole.f)


def test_an_unconstrained_state_holds_no_violation():
    def size(like):
        return sum(
            leaf.size for leaf in jax.tree.leaves(jax.eval_shape(jaxde.Solver(0, 1, algorithm="rde", like=like).init))
        )

    assert size(None) == size(Constrained(0.0)) < size(Constrained(0.0, 0.0))


def test_noise_is_fresh_for_each_call_and_repeats_with_the_key():
    def noisy(x, key, weight):
        return weight * spy(jnp.append(x, jax.random.uniform(key)))

    def noise(key):
        spy.watch(lambda x: host_sphere(x[..., :3]) + 0.01 * x[..., 3])
        result = jaxde.minimize(
            noisy, LOWER, UPPER, args=(1.0,), key=key, runs=2, max_evals=2000, stochastic=True, algorithm="de"
        )
        assert np.allclose(result.x, 0.3, atol=0.05)
        return np.unique(spy.points[:, 3])

    first = noise(0)
    # All are fresh but in the audits' races, whose three entrants share each key.
    assert len(first) > 0.95 * 2 * 2000 and stats.kstest(first, "uniform").pvalue > 1e-3
    assert (noise(0) == first).all() and not set(noise(1)) & set(first)
