"""How long each keyword, and each common pair of them, takes to compile beside a plain call.

`python -m bench.speed.compiling [TEXT]` measures the calls that have this in their names, and rewrites their rows.
Each has a new process, one core and no cache. It is timed by the processor's clock, so that as many can go at once as
there are cores.
"""

import itertools
import json
import math
import os
import queue
import resource
import sys
import tempfile
import time
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench.speed.process import measure
from bench.tables import DATA, machine, markdown, publish, verdicts

PLAIN = "plain"
KEYWORDS = (
    "args runs x0 target patience history integer categorical log spread refine stochastic has_aux atol minima "
    "keep_points known chunk_size batch_size max_time checkpoint Constrained Residuals on_host"
).split()
PAIRS = (
    "integer+Constrained integer+on_host Constrained+on_host Residuals+on_host refine+Residuals refine+Constrained "
    "log+Residuals batch_size+Residuals minima+refine stochastic+runs atol+Constrained"
).split()
DIMS, TYPES = (2, 3, 10, 100), ("float32", "float64")
_MOST_TIMES_PLAIN, _MOST_SECONDS = 3, 90
_STORED = DATA / "compiling.json"


def _objective(names: list[str]) -> Any:
    xp = np if "on_host" in names else jnp

    def fun(x: Any, *more: Any) -> Any:
        misses = x - 0.7 + 0.2 * xp.sin(9 * x)
        value = xp.sum(misses**2) + (jax.random.normal(more[0]) if "stochastic" in names else sum(more))
        if "Constrained" in names:
            value = jaxde.Constrained(value, ineq=x[0] * x[1] - 1)
        if "Residuals" in names:
            value = jaxde.Residuals(misses)
        return (value, misses) if "has_aux" in names else value

    return jaxde.on_host(fun) if "on_host" in names else fun


def _settings(names: list[str], dim: int, folder: str) -> dict[str, Any]:
    every_other, known = np.arange(dim) % 2 == 0, np.random.default_rng(0).uniform(1, 5, (100, dim))
    values = dict.fromkeys(("log", "refine", "stochastic", "has_aux", "keep_points"), True) | {
        "args": (1.0,),
        "runs": 8,
        "x0": [2.0] * dim,
        "target": -1.0,
        "patience": 1000 * dim,
        "history": 100,
        "integer": every_other,
        "categorical": every_other,
        "spread": 1.0,
        "atol": 1e-6,
        "minima": 5,
        "known": (known, known.sum(axis=1)),
        "chunk_size": 8,
        "batch_size": 1024,
        "max_time": 10,
        "checkpoint": f"{folder}/search.npz",
    }
    return {name: values[name] for name in (*names, *["x0"] * ("spread" in names)) if name in values}


def first_call(call: str, dim: int, dtype: str) -> dict[str, float]:
    """The time until the first callback, which comes after a hundredth of the search, less that of a second call."""
    resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS, _MOST_SECONDS))
    jax.config.update("jax_enable_x64", dtype == "float64")
    names, times = call.split("+"), []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            settings, began = _settings(names, dim, folder), time.process_time()
            jaxde.minimize(_objective(names), [0.5] * dim, 5.5, callback=lambda _: True, **settings)
            times.append(time.process_time() - began)
    return {"seconds": times[0] - times[1]}


def _measured(calls: list[str]) -> dict[tuple[str, int, str], float]:
    cores: queue.SimpleQueue[int] = queue.SimpleQueue()
    for number in range(len(os.sched_getaffinity(0))):
        cores.put(number)

    def seconds(case: tuple[str, int, str]) -> float:
        core, (call, dim, dtype) = cores.get(), case
        try:
            found = measure(first_call, first_core=core, call=call, dim=dim, dtype=dtype)["seconds"]
        except StopIteration:  # its process has ended, at the limit or by an error
            found = math.inf
        finally:
            cores.put(core)
        print(f"{call}, {dim} variables, {dtype}: {found:.1f} s", flush=True)
        return found

    # The machine's speed drifts, so a plain call is timed at the start, in the middle and at the end of its column.
    order = [PLAIN, *calls[: len(calls) // 2], PLAIN, *calls[len(calls) // 2 :], PLAIN]
    cases = [(call, dim, dtype) for dim, dtype, call in itertools.product(DIMS, TYPES, order)]
    with futures.ThreadPoolExecutor(cores.qsize()) as pool:
        timed = list(zip(cases, pool.map(seconds, cases), strict=True))
    return {case: float(np.median([time for each, time in timed if each == case])) for case in cases}


def main(text: str = "") -> None:
    calls, columns = [call for call in KEYWORDS + PAIRS if text in call], list(itertools.product(DIMS, TYPES))
    seconds = _measured(calls)
    stored = json.loads(_STORED.read_text()) if text else {PLAIN: [round(seconds[PLAIN, *each], 1) for each in columns]}
    stored |= {call: [round(seconds[call, *each] / seconds[PLAIN, *each], 2) for each in columns] for call in calls}
    _STORED.write_text(json.dumps(stored) + "\n")
    ratios = {call: stored[call] for call in KEYWORDS + PAIRS}
    rows = [("A plain call, s", *(f"{time:.1f}" for time in stored[PLAIN]))]
    rows += [(f"`{call.replace('+', '` and `')}`", *(f"{it:.1f}" for it in row)) for call, row in ratios.items()]
    table = markdown(["", *(f"D = {dim}, {dtype}" for dim, dtype in columns)], rows)
    publish("speed", "compiling", f"{table}\n\nMeasured on {machine()}.")
    slowest = max(ratios, key=lambda call: max(ratios[call]))
    print(verdicts([(f"The slowest, {slowest}, over a plain call", max(ratios[slowest]), "≤", _MOST_TIMES_PLAIN)]))


if __name__ == "__main__":
    main(*sys.argv[1:])
