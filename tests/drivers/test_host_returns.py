"""What a host function returns is read as it was meant, whatever becomes of it afterwards."""

import collections
import dataclasses
import subprocess
import sys
import threading
from concurrent import futures
from multiprocessing.pool import ThreadPool

import jax
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Constrained, Residuals
from jaxde.core.layout import Layout
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.host.workers import started_workers
from tests.support import LOWER, UPPER, host_sphere, quickly, solved

POINTS = np.random.default_rng(0).uniform(-1, 1, (24, 3))


def evaluated(fun, has_aux=False, **marks):
    """The rows of values and the `aux` at `POINTS`, with nothing compiled."""
    marked = jaxde.on_host(fun, **marks)
    simulator = Simulator(marked, Layout(jax.tree.structure(0), ((3,),), (POINTS.dtype,)), 4, has_aux)
    with started_workers(marked, ()) as simulator.workers:
        return simulator.evaluate(POINTS.copy(), None)


def hosted(fun, **settings):
    return quickly(jaxde.on_host(fun), **settings)


@pytest.fixture(params=["alone", "executor", "pool", "processes"])
def workers(request):
    if request.param in ("alone", "processes"):
        yield 1 if request.param == "alone" else 2
    else:
        with (futures.ThreadPoolExecutor if request.param == "executor" else ThreadPool)(1) as pool:
            yield pool


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_array_that_is_filled_again_is_copied_at_once(workers, vectorized):
    shape = (4, 3) if vectorized else (3,)
    r, limits, notes = np.zeros(shape), [np.zeros(shape)], {"x": np.zeros(shape)}

    def fun(x):
        r[...], limits[0][...], notes["x"][...] = x - 0.3, -x, x
        return Constrained(Residuals(r), ineq=limits), notes

    rows, aux = evaluated(fun, has_aux=True, workers=workers, vectorized=vectorized)
    np.testing.assert_array_equal(rows, np.column_stack([host_sphere(POINTS), -POINTS, POINTS - 0.3]))
    np.testing.assert_array_equal([each["x"] for each in aux], POINTS)


@pytest.mark.parametrize("holder", [np.zeros(1), pd.Series([0.0]), [0.0], memoryview(np.zeros(1))], ids=type)
def test_so_is_a_value_in_any_holder(holder):
    def fun(x):
        holder[0] = x[0]
        return holder

    np.testing.assert_array_equal(evaluated(fun)[0], POINTS[:, :1])


def test_a_fit_that_reuses_its_array_reports_its_true_value():
    r = np.zeros(3)
    result = hosted(lambda x: Residuals(np.subtract(x, 0.3, out=r)))
    assert solved(result.x) and result.fun == pytest.approx(host_sphere(np.asarray(result.x)), abs=0)


@dataclasses.dataclass(slots=True)
class Report:
    x: np.ndarray
    rest: object = None


class Stubborn:
    def __reduce_ex__(self, protocol):
        raise RuntimeError("no copies")


def test_aux_is_copied_but_for_the_parts_that_cannot_be():
    with subprocess.Popen([sys.executable, "-c", ""]) as program:
        originals = [threading.Lock(), Stubborn(), (c for c in ""), sys.stdout, program, object(), lambda: 0, np]
    report = Report(np.zeros(3))
    report.rest = collections.deque([report, *originals])

    def fun(x):
        report.x[:] = x
        return 0.0, report

    aux = evaluated(fun, has_aux=True)[1]
    np.testing.assert_array_equal([each.x for each in aux], POINTS)
    assert list(map(id, aux[0].rest)) == list(map(id, [aux[0], *originals]))
    assert evaluated(lambda x: (0.0, originals[1]), has_aux=True)[1][0] is originals[1]


def test_a_point_that_the_function_keeps_does_not_change():
    kept = []
    hosted(lambda x: kept.append((x, x.copy())) or host_sphere(x))
    np.testing.assert_array_equal(*zip(*kept, strict=True))


def masked(values, x):
    """Masked where the first variable is negative, over numbers that would win."""
    hidden = np.broadcast_to((x[..., 0] < 0).T, np.shape(values)[::-1]).T
    return np.ma.array(np.where(hidden, 0, values), mask=hidden)


@pytest.mark.parametrize(
    ("fun", "settings"),
    [
        (lambda x: np.ma.masked if x[0] < 0 else 1.0, {}),
        (lambda x: np.ma.masked if x[0] < 0 else Constrained(1.0, x), {}),
        (lambda x: np.ma.masked if x[0] < 0 else (1.0, "aux"), {"has_aux": True}),
        (lambda x: Residuals(np.ma.masked if x[0] < 0 else x), {}),
        (lambda x: Constrained(1.0, {"a": np.ma.masked if x[0] < 0 else x}), {}),
        (lambda x: [np.ma.masked if own[0] < 0 else 1 for own in x], {"vectorized": True}),
        *(
            (fun, {"vectorized": vectorized})
            for vectorized in (False, True)
            for fun in (
                lambda x: masked(x[..., 1], x),
                lambda x: masked(x[..., 1].astype(int), x),
                lambda x: Residuals(masked(x, x)),
                lambda x: Constrained(x[..., 1], ineq=masked(x, x)),
                lambda x: Constrained(x[..., 1], eq=[masked(x, x)]),
            )
        ),
    ],
)
def test_what_is_masked_fails_its_point(fun, settings):
    np.testing.assert_array_equal(np.isnan(evaluated(fun, **settings)[0]).any(axis=1), POINTS[:, 0] < 0)


def test_a_search_keeps_out_of_a_masked_region():
    assert solved(hosted(lambda x: np.ma.masked if x[0] < 0 else 1 + host_sphere(x)).x)


@pytest.mark.parametrize(
    ("like", "values"),
    [
        (None, lambda xs: masked(2 + xs[:, 0], xs)),
        (None, lambda xs: [np.ma.masked if x[0] < 0 else 2 + x[0] for x in xs]),
        (Residuals(np.zeros(3)), lambda xs: Residuals(masked(2 + xs, xs))),
        (Residuals(np.zeros(3)), lambda xs: [Residuals(masked(2 + x, x)) for x in xs]),
        (Constrained(0.0, np.zeros(3)), lambda xs: Constrained(xs[:, 0], masked(xs - 2, xs))),
        (
            Constrained(0.0, np.zeros(3)),
            lambda xs: [np.ma.masked if x[0] < 0 else Constrained(x[0], x - 2) for x in xs],
        ),
        (
            Constrained(0.0, np.zeros(3)),
            lambda xs: [Constrained(x[0], np.ma.masked if x[0] < 0 else x - 2) for x in xs],
        ),
    ],
)
def test_what_is_told_masked_fails_its_point(like, values):
    solver = jaxde.Solver(LOWER, UPPER, algorithm="de", like=like)
    xs, _, state = solver.ask(solver.init())
    result = solver.result(solver.tell(state, values(np.asarray(xs))))
    assert result.success and result.x[0] >= 0
    assert not solver.result(solver.tell(state, [np.ma.masked] * len(xs))).success


@pytest.mark.parametrize(
    "formula", [host_sphere, lambda x: float(host_sphere(x) > 0.1), lambda x: np.nan if x[0] < 0 else host_sphere(x)]
)
@pytest.mark.parametrize("runs", [None, 3])
def test_aux_that_is_none_at_the_best_point_stays_none(formula, runs):
    result = hosted(lambda x: (formula(x), None if formula(x) < 1e-7 else {"x": x}), has_aux=True, runs=runs)
    assert np.all(result.fun < 1e-7) and result.aux is None


def test_a_run_whose_aux_is_none_borrows_nothing_from_the_others():
    border = np.median(hosted(host_sphere, runs=3).x[:, 0])
    result = hosted(lambda x: (host_sphere(x), None if x[0] <= border else x[0]), has_aux=True, runs=3)
    assert list(result.aux) == [None if x <= border else x for x in result.x[:, 0].tolist()]


def test_a_search_with_no_success_has_no_aux():
    assert hosted(lambda x: (np.nan, x), has_aux=True).aux is None


@pytest.mark.slow
def test_aux_under_noise_is_of_the_point_reported():
    def fun(x, key):
        random = np.random.default_rng(key)
        return (np.nan, None) if random.random() < 0.02 else (host_sphere(x) + random.normal(0, 0.01), x)

    result = hosted(fun, lower=[0.01] * 3, log=True, has_aux=True, stochastic=True, runs=3)
    np.testing.assert_allclose(result.aux, result.x, rtol=1e-12)


def test_stop_iteration_comes_out_as_itself(workers):
    def fun(x):
        if x[0] < 0:
            raise StopIteration("no more data")
        return 1.0

    with pytest.raises(StopIteration, match="no more data"):
        evaluated(fun, workers=workers)
    assert np.isnan(evaluated(lambda x: next(iter(())), failures=StopIteration)[0]).all()


def test_stop_iteration_carries_the_best_points_so_far():
    data = iter(range(100))
    with pytest.raises(StopIteration) as stop:
        hosted(lambda x: host_sphere(x) + 0 * next(data))
    assert stop.value.result.success and 0 < stop.value.result.nfev <= 100


def told(fun):
    like = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), np.float32), fun(POINTS[0]))
    solver = jaxde.Solver(LOWER, UPPER, algorithm="de", max_evals=3000, like=like)
    state = solver.init()
    while not solver.done(state):
        xs, _, state = solver.ask(state)
        state = solver.tell(state, [fun(x) for x in np.asarray(xs)])


BEYOND_FLOAT32 = [
    lambda x: 1e9 + host_sphere(x),
    lambda x: host_sphere(x) - 1e6,
    lambda x: 1e-50 * host_sphere(x),
    lambda x: 1e50 * host_sphere(x),
    lambda x: 1e300 if x[0] < 0 else 1e9 + host_sphere(x),
    lambda x: -(10.0 ** (40 - 100 * host_sphere(x))),
    lambda x: 10**12 + int(100 * host_sphere(x)),
    lambda x: 10**50 * int(100 * host_sphere(x) + 1),
    lambda x: Residuals(1e-30 * (x - 0.3)),
    lambda x: Residuals(np.append(x - 0.3, 1e5)),
    lambda x: Constrained(x[0], ineq=1e-50 * (0.9 - x[0])),
    lambda x: Constrained(x[0], ineq=1e-50 * (-0.999 - x[0])),
    lambda x: Constrained(x[0], ineq=1e50 * (0.9 - x[0])),
    lambda x: Constrained(x[0], eq=1e-50 * x[1], eq_tol=1e-54),
]
WITHIN_FLOAT32 = [
    host_sphere,
    lambda x: x @ x,
    lambda x: (x @ x) ** 10,
    lambda x: 5 + host_sphere(x),
    lambda x: 5 + (x[0] - 0.3) ** 2,
    lambda x: 1e20 * (5 + host_sphere(x)),
    lambda x: 1e-20 * host_sphere(x),
    lambda x: 1e300 if x[0] < 0.2 else host_sphere(x),
    lambda x: np.exp(60 * host_sphere(x)),
    lambda x: 0.1,
    lambda x: int(100 * host_sphere(x)),
    lambda x: Residuals(x),
    lambda x: Constrained(x[0], ineq=x[1] - 1e9),
]


@pytest.mark.parametrize("fun", BEYOND_FLOAT32)
def test_a_solver_refuses_values_that_float32_cannot_rank(fun, float32):
    with pytest.raises(ValueError, match="cannot rank in float32.*jax_enable_x64"):
        told(lambda x: fun(x.astype(float)))


@pytest.mark.parametrize("fun", WITHIN_FLOAT32)
def test_it_takes_ordinary_float64_values(fun, float32):
    told(lambda x: fun(x.astype(float)))


@pytest.mark.parametrize("fun", [*BEYOND_FLOAT32[:6], *BEYOND_FLOAT32[8:9]])
def test_a_host_search_ranks_them(fun, float32):
    np.testing.assert_allclose(hosted(fun).x, 0.3, atol=0.01)
