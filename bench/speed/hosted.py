"""Measurements of `on_host` and `max_time`."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import differential_evolution

import jaxde
from bench.speed.probes import cold_and_warm, seconds


def ripples(x: np.ndarray) -> float:
    """Too rugged to be solved, so that no method idles on ties."""
    return float(np.sum(x * x / 100 + 10 * np.abs(x - np.rint(x))))


def own_time(dim: int, per_variable: int) -> dict[str, float]:
    """In µs for each evaluation, less the function's."""
    budget, point = dim * per_variable, np.ones(dim)
    floor = seconds(lambda: [ripples(point) for _ in range(budget)] and None, 3)
    times = {}
    for name in ("auto", "rde"):
        search = partial(jaxde.minimize, jaxde.on_host(ripples), [-100] * dim, 100, algorithm=name, max_evals=budget)
        times[name] = (seconds(search, 4) - floor) / budget
    settings = {"maxiter": per_variable // 15 - 1, "tol": 0, "polish": False, "rng": 0}
    search = partial(differential_evolution, ripples, [(-100, 100)] * dim, **settings)
    spent = search().nfev
    times["scipy"] = seconds(search, 3) / spent - floor / budget
    return {name: 1e6 * each for name, each in times.items()}


def whole_time(algorithm: str, dim: int) -> dict[str, float]:
    """Of a compiled call, with JAX in its default float32."""
    with jax.enable_x64(False):
        settings = {"algorithm": algorithm, "max_evals": 1000 * dim}
        return {"seconds": seconds(partial(jaxde.minimize, jaxde.on_host(ripples), [-100] * dim, 100, **settings), 2)}


def sleeping(workers: int) -> dict[str, float]:
    """Whole calls, with the start of the workers."""
    nap = jaxde.on_host(lambda x: time.sleep(0.02) or float(np.sum(np.abs(x - 0.3))), workers=workers)
    return cold_and_warm(lambda: jaxde.minimize(nap, [-1] * 5, 1, max_evals=8000), 8000, repeats=1)


def punctuality(algorithm: str, runs: int, kind: str, max_time: float) -> dict[str, float]:
    """The time taken once compiled, and the share of pairs won against runs planned for as many evaluations."""
    problem = jaxde.problems.cec2017(5, 10)
    compiled = jax.jit(problem.__call__)
    fun: Any = problem
    if kind == "host":
        fun = jaxde.on_host(lambda x: time.sleep(0.001) or float(compiled(x)))
    elif kind == "costly":
        fun = _repeated(problem)
    search = partial(jaxde.minimize, lower=problem.lower, upper=problem.upper, algorithm=algorithm)
    calls, took, compilations = [], [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append("backend" in event)
    )
    while len(calls) * runs < 5:
        compilations.clear()
        began, result = time.perf_counter(), search(fun, runs=runs, max_time=max_time, key=len(calls))
        if not any(compilations):
            calls.append(result)
            took.append(time.perf_counter() - began)
    spent = int(np.median([call.nfev for call in calls]))
    timed = np.concatenate([call.fun for call in calls])
    planned = np.asarray(search(problem, runs=50, max_evals=spent, key=99).fun)
    won = np.mean(np.sign(planned[None] - timed[:, None]) + 1) / 2
    return {"took": float(np.median(took)) / max_time, "spent": spent, "won": float(won)}


def _repeated(problem: Any) -> Any:
    return lambda x: jax.lax.fori_loop(0, 300, lambda _, value: problem(x + 0 * value), 0.0)
