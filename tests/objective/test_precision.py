"""Nothing that a user typed is spoilt in silence."""

import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from tests.support import quickly, solved, sphere, wide

NANOSECONDS = 1_700_000_000 * 10**9 + np.arange(5) * 10**9


@pytest.mark.parametrize(
    ("fun", "args", "name"),
    [
        (lambda x, y, t: jnp.sum(x[0] * t), (1.0, NANOSECONDS), r"args\[1\]"),
        (lambda x, data: x[0] * data["t"], ({"t": np.uint64(2**40)},), r"args\[0\]\['t'\]"),
        (lambda x, t: jnp.sum(x[0] * t), (pd.Series(NANOSECONDS),), r"args\[0\]"),
        (lambda x, data: jnp.sum(x[0] * data.t), (types.SimpleNamespace(t=NANOSECONDS),), "an array that fun reads"),
        (lambda x: jnp.sum(x[0] * NANOSECONDS), (), "an array that fun reads"),
        (jax.jit(lambda x: jnp.sum(x[0] * NANOSECONDS)), (), "an array that fun reads"),
    ],
)
def test_integers_that_would_wrap_around_are_refused(fun, args, name, float32):
    solver = jaxde.Solver([0], 1)
    for call in (lambda: quickly(fun, args=args), lambda: solver.step(solver.init(), fun, *args)):
        with pytest.raises(ValueError, match=f"{name}.* wrap around.*jax_enable_x64"):
            call()


@pytest.mark.parametrize("data", [2459000 + np.linspace(0, 30, 50), NANOSECONDS / 1e9, np.array([0, 1e-50, 3e-50])])
def test_floats_that_float32_would_blur_are_refused(data, float32):
    for fun, args in ((lambda x, t: jnp.sum(x[0] * t), (data,)), (lambda x: jnp.sum(x[0] * data), ())):
        with pytest.raises(ValueError, match="float32 would blur.*jax_enable_x64"):
            quickly(fun, args=args)


def test_ordinary_float64_data_is_taken(float32):
    data = np.arange(1990, 2020, 0.1), np.array([0.1 + 0.2, 0.3]), np.array([1e300, np.nan, 1e-60, 2]), np.float64(0.1)
    assert solved(quickly(lambda x, *_: sphere(x), args=data).x)


def test_large_integers_that_jax_never_sees_are_fine(float32):
    def misfit(x):
        return jnp.sum((x[0] - 0.3) ** 2 * ((NANOSECONDS - NANOSECONDS[0]) // 10**9))

    assert solved(quickly(misfit, [0], 1).x)


def test_large_integers_that_are_told_keep_their_size(float32):
    solver = jaxde.Solver([0], 1, algorithm="de")
    _, mask, state = solver.ask(solver.init())
    assert solver.result(solver.tell(state, np.full(len(mask), 2**40))).fun == 2.0**40


@pytest.mark.parametrize(
    ("lower", "upper", "integer", "message"),
    [
        (20_000_001, 20_000_009, True, "cannot hold every integer"),
        (-(10**9), 0, True, "cannot hold every integer"),
        (2459000.3, 2459000.36, False, "too coarse"),
        (2459000.3, 2459000.9, False, "too coarse"),
        (2459000.25, 2459000.3, False, "too coarse"),
        (20_000_001, 20_000_009, False, "too coarse"),
        (1e-60, 1e-50, False, "too coarse"),
        (0, 1e39, False, "is inf as a float32"),
    ],
)
def test_bounds_that_float32_would_empty_or_move_are_refused(lower, upper, integer, message):
    with jax.enable_x64(False), pytest.raises(ValueError, match=f"{message}.*jax_enable_x64"):
        quickly(sphere, [0, lower], [1, upper], integer=[False, integer])
    jaxde.Solver([0, lower], [1, upper], integer=[False, integer])


def test_traced_bounds_of_such_integers_get_a_status(float32):
    def status(upper):
        solver = jaxde.Solver(0, upper, integer=True, algorithm="de")
        return solver.result(solver.init()).status

    assert jax.vmap(status)(jnp.array([1e7, 2e7])).tolist() == [jaxde.Status.RUNNING, jaxde.Status.INVALID_BOUNDS]


@pytest.mark.parametrize("wrap", [lambda search: search, jax.jit])
def test_a_start_on_a_bound_that_rounds_outward_stays_inside(wrap, float32):
    x = wrap(lambda x0: quickly(sphere, [-1, 0.7, 1e-50], [0.1, 1, 1], x0=x0, max_evals=1).x)(
        [0.1, 0.7, 1e-50]
    ).tolist()
    assert 0.1 - 1e-7 < x[0] <= 0.1 and 0.7 <= x[1] < 0.7 + 1e-7 and 1e-50 <= x[2] < 1e-37


def test_a_fixed_variable_that_rounding_would_move_is_refused(float32):
    with pytest.raises(ValueError, match="fixed at 2459000.3.*jax_enable_x64"):
        jaxde.Solver(2459000.3, 2459000.3)
    with warnings.catch_warnings(action="error"):
        jaxde.Solver({"a": 0.7, "b": np.float32(0.1), "c": np.pi}, {"a": 0.7, "b": 0.1, "c": np.pi})


def landscape(x, low, side, centre, hole, limit, xp=jnp):
    """In shares of each side, so that any box suits it."""
    share = (x - low) / side
    fails = (x[0] > hole[0]) & (x[0] < hole[1])
    return xp.where(fails, np.nan, 1 + xp.sum(xp.abs(share - centre))), share[1] + share[2] - limit


@pytest.mark.parametrize("algorithm", ["auto", *map(wide, ("rdex", "jso", "cma-es"))])
@pytest.mark.parametrize("dtype", [np.float32, wide(np.float64)])
@pytest.mark.slow
def test_every_answer_is_true_in_any_box(dtype, algorithm):
    random, answered = np.random.default_rng(0), 0
    for key in range(150):
        side = 10.0 ** random.uniform([-25, -25, 0.4], [25, 25, 6])
        lower = random.choice([-1, 1], 3) * side * 10.0 ** random.uniform(-3, [6, 6, 2])
        upper = lower + side
        # Half of the centres lie outside, so that the answer is on a bound.
        shape = (
            random.uniform(-0.5, 1.5, 3),
            lower[0] + side[0] * np.sort(random.uniform(0.05, 1, 2)),
            random.uniform(-0.3, 2),
        )
        data = [np.asarray(part, dtype) for part in (lower, side, *shape)]
        settings = {"integer": [False, False, True], "algorithm": algorithm, "max_evals": 2000, "key": key}
        try:
            with jax.enable_x64(dtype == np.float64):
                result = jaxde.minimize(
                    lambda x, *data: jaxde.Constrained(*landscape(x, *data)),
                    lower.tolist(),
                    upper.tolist(),
                    args=data,
                    **settings,
                )
        except ValueError as error:
            assert dtype == np.float32 and "jax_enable_x64" in str(error)
            continue
        answered, x, close = answered + 1, np.asarray(result.x), 8 * float(np.finfo(dtype).eps)
        value, excess = landscape(x, *data, xp=np)
        assert (lower <= x).all() and (x <= upper).all() and x[2] == np.rint(x[2]) and x.dtype == dtype
        assert float(result.fun) == pytest.approx(float(value), rel=close)
        assert float(result.violation) == pytest.approx(max(float(excess), 0), abs=close)
        assert bool(result.success) == (float(result.violation) == 0)
    assert answered > 100
