"""Hundreds of runs on CEC 2017's F5, timed and checked.

`python -m bench.gpu.jobs` stores anew the errors of the CPU's runs that they are held to.
"""

import importlib.util
import json
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.stats import mannwhitneyu

import jaxde
from bench.gpu.schedule import METHODS, RUNS, SIZES, Size
from bench.tables import DATA
from jaxde.api.search import Search
from jaxde.drivers import choice
from jaxde.engine import footprint

_STORED = DATA / "gpu-errors-on-a-cpu.json"
_SOLVED, _SIGNIFICANT = 1e-3, 1e-4
_BESIDE_THE_RUNS = 2**30  # the bytes that XLA may take to try out its kernels


def _problem(size: Size, k: int = 5) -> Any:
    return jaxde.problems.cec2017(k, size.dim, instance=0)


def _search(size: Size, method: str, runs: int, key: int, k: int = 5) -> jaxde.Result:
    problem, settings = _problem(size, k), {"algorithm": method, "runs": runs, "key": key, "max_evals": size.budget}
    return jax.device_get(jaxde.minimize(problem, problem.lower, problem.upper, **settings))


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def _figures(first: float, warm: float, errors: np.ndarray, size: Size) -> dict[str, Any]:
    each = warm / (len(errors) * size.budget) * 1e9
    solved = np.mean(errors < _SOLVED)
    return {"first": first, "warm": warm, "ns": each, "median error": np.median(errors), "share solved": solved}


def _claims(result: jaxde.Result, size: Size, k: int = 5) -> dict[str, bool]:
    """What must be true of any search. The values are worked out again on the CPU, in float64."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        values = jax.vmap(_problem(size, k))(result.x.astype(np.float64))
    return {
        "every run spends its budget exactly": np.all(result.nfev == size.budget),
        "fun is the value at x": np.allclose(result.fun, values, rtol=1e-4, atol=1e-4),
        "x is in the box": np.all(np.abs(result.x) <= 100),
    }


def _choose_driver(is_fused: bool | None) -> None:
    """None leaves the choice to jaxde."""
    if is_fused is not None:
        choice.STEPS_PER_COMPILATION, choice.STEPS_PER_KIND = 0 if is_fused else 10**9, 0


def _planned(size: Size, method: str, runs: int) -> Search:
    problem = _problem(size)
    return Search(problem, problem.lower, problem.upper, algorithm=method, runs=runs, max_evals=size.budget)


def compiling(size: Size, method: str, runs: int, is_fused: bool | None = None) -> dict[str, Any]:
    """Trace and compile a job from an empty cache, which then has its programs."""
    _choose_driver(is_fused)
    return {"compiling": _timed(lambda: _planned(size, method, runs).compile())[1]}


def job(size: Size, method: str, runs: int, is_fused: bool | None = None) -> dict[str, Any]:
    """A first call, which loads the programs, and a second."""
    _choose_driver(is_fused)
    first = _timed(lambda: _search(size, method, runs, key=1))[1]
    result, warm = _timed(lambda: _search(size, method, runs, key=2))
    stored = json.loads(_STORED.read_text())[f"{method}, D = {size.dim}"]
    # Rounded, so that runs which end in the same minimum tie.
    ranks = mannwhitneyu(*(np.rint(10 * np.array(errors)) for errors in (result.fun, stored)), alternative="greater")
    claims = _claims(result, size) | {"the errors are no worse than a CPU's": not ranks.pvalue < _SIGNIFICANT}
    figures = _figures(first, warm, result.fun, size)
    if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        expected = runs * sum(footprint.bytes_of_a_run(_planned(size, method, runs).engine))
        figures |= {"peak MB": peak / 1e6, "estimated MB": expected / 1e6}
        claims["the memory is within the estimate"] = peak <= expected + _BESIDE_THE_RUNS
    return figures | {"holds": claims}


def solving(size: Size) -> dict[str, Any]:
    """With 30 variables no method solves F5, but all of RDEx's runs should solve F9."""
    result = _search(size, "rdex", RUNS, key=0, k=9)
    claims = _claims(result, size, k=9) | {"every run solves it": np.all(result.fun < _SOLVED)}
    return {"greatest error": result.fun.max(), "holds": claims}


def evosax_de(size: Size) -> dict[str, Any]:
    if importlib.util.find_spec("evosax") is None:
        return {"skipped": "evosax is not installed"}
    from bench.speed.peers import many_evosax_runs

    search = jax.jit(many_evosax_runs(False, _problem(size), RUNS, size.dim, size.budget))
    (_, first), (errors, warm) = (_timed(lambda seed=seed: np.asarray(search(seed))) for seed in (1, 2))
    return _figures(first, warm, errors, size)


if __name__ == "__main__":
    errors = {
        f"{method}, D = {size.dim}": [float(f"{error:.4g}") for error in _search(size, method, 128, key=0).fun]
        for size in SIZES.values()
        for method in METHODS
    }
    _STORED.write_text(json.dumps(errors) + "\n")
