"""`batch_size`, `max_time`, and a budget that grows."""

import time

import jax
import numpy as np
import pytest

import jaxde
from jaxde import Status
from jaxde.api.search import Search
from jaxde.drivers.stepped import SteppedDriver
from tests.support import drive, host_sphere, quickly, solved, sphere, spy, wide


@pytest.mark.parametrize(("batch", "budget"), [(64, 3210), wide(5, 1503), wide(16, 20_003), wide(1, 501)])
@pytest.mark.slow
def test_auto_fills_every_batch_but_the_last(batch, budget):
    solver = jaxde.Solver([-1] * 3, 1, batch_size=batch, max_evals=budget)
    sizes = []
    state, points, _ = drive(solver, lambda xs: sizes.append(len(xs)) or host_sphere(xs))
    assert sizes == [batch] * solver.max_steps and solver.max_steps == -(-budget // batch) and len(points) == budget
    assert solved(solver.result(state).x) and len(np.unique(points, axis=0)) > 0.5 * budget


@pytest.mark.parametrize("algorithm", [name if name == "rdex" else wide(name) for name in jaxde.ALGORITHMS])
def test_a_named_method_takes_any_batch(algorithm):
    batch = 7 if len(algorithm) % 2 else 100
    result = spy.minimize(host_sphere, algorithm=algorithm, batch_size=batch)
    assert {len(points) for points, _ in spy.batches} == {batch} and result.nfev == 3003 and result.fun < 1e-2


@pytest.fixture
def clock(monkeypatch):
    """Time passes only when the objective says so."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now.append(now.pop() + 1e-7) or now[0])
    return now


@pytest.mark.parametrize(
    ("algorithm", "runs", "noise"), [("auto", 1, 0), ("rde", 3, 0), wide("auto", 2, 0.01), wide("mlshade-rl", 1, 0)]
)
@pytest.mark.slow
def test_max_time_is_spent_as_a_budget_would_be(algorithm, runs, noise, clock):
    def slow(x, key=0):
        clock[0] += 0.02 if clock[0] < 20 else 0.03
        return np.sum(np.abs(x - 0.3)) + (noise and np.random.default_rng(key).normal(0, noise))

    settings = {"algorithm": algorithm, "runs": runs, "stochastic": noise > 0}
    result = jaxde.minimize(jaxde.on_host(slow), [-1] * 3, 1, max_time=60 * runs, **settings)
    assert abs(clock[0] / (60 * runs) - 1) < 0.05 and (result.status == Status.MAX_TIME).all()
    assert np.abs(result.x - 0.3).max() < (0.02 if noise else 1e-3) and (not noise or (result.stderr < noise).all())


def test_slices_that_are_slow_to_launch_leave_most_of_the_time_to_the_function(clock, monkeypatch):
    def advance(*given, at_once=SteppedDriver.advance):
        clock[0] += 0.015
        return at_once(*given)

    def quick(x):
        clock[0] += 0.001
        return host_sphere(x)

    monkeypatch.setattr(SteppedDriver, "advance", advance)
    result = jaxde.minimize(jaxde.on_host(quick), [-1] * 3, 1, algorithm="de", max_time=1)
    assert result.nfev > 600 and clock[0] < 1.1


@pytest.mark.parametrize(("labels", "model"), [(False, "trust region"), (True, "Gaussian process")])
@pytest.mark.parametrize(
    ("limits", "is_modelled"),
    [({}, True), ({"max_time": 60}, True), ({"max_time": 0.2}, False), ({"max_time": 60, "runs": 300}, False)],
)
def test_a_model_is_fitted_only_if_the_time_limit_leaves_time_for_that(limits, is_modelled, labels, model):
    plan = Search(jaxde.on_host(host_sphere), [0] * 3, 4, max_evals=100, categorical=[labels, 0, 0], **limits).plan
    assert (model in " ".join(plan.stage.describe(plan.job))) == is_modelled


def test_a_compiled_search_ends_by_the_clock_or_its_budget_and_goes_on_with_more_time(tmp_path):
    settings = {"runs": 3, "max_evals": 10**9, "checkpoint": tmp_path / "runs.npz"}
    first, again = (quickly(sphere, max_time=0.2, **settings) for _ in range(2))
    longer = quickly(sphere, max_time=0.4, **settings)
    assert (first.nfev == again.nfev).all() and (longer.nfev > first.nfev).all() and (longer.fun <= first.fun).all()
    assert first.message == longer.message == [Status.MAX_TIME.message] * 3
    watched = quickly(sphere, max_time=0.2, max_evals=None, callback=lambda result: result.nfev > 10**8)
    assert watched.status == Status.MAX_TIME
    capped = quickly(sphere, max_time=1000)
    assert (capped.status, capped.nfev) == (Status.MAX_EVALS, 3000) and solved(capped.x)


def test_max_time_is_refused_under_jit():
    with pytest.raises(ValueError, match="max_time needs the host"):
        jax.jit(lambda key: quickly(sphere, key=key, max_time=1))(0)


@pytest.mark.parametrize("stops_at", [150, 300])
def test_a_larger_budget_goes_on_from_the_checkpoint(stops_at, tmp_path):
    settings = {"algorithm": "de", "history": 10, "checkpoint": tmp_path / "runs.npz"}
    short = spy.minimize(host_sphere, max_evals=300, callback=lambda result: result.nfev >= stops_at, **settings)
    long = spy.minimize(host_sphere, max_evals=3000, **settings)
    assert long.nfev == 3000 and long.fun < 1e-4 * short.fun and len(spy.points) < 1.15 * 3000 - short.nfev
    assert (np.diff(long.history.fun) <= 0).all() and (long.history.fun[0] == short.fun or stops_at < 300)
    with pytest.raises(ValueError, match="differs in its max_evals"):
        spy.minimize(host_sphere, max_evals=300, **settings)
