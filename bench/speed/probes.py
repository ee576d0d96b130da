"""Single measurements. Some also run on the latest release, so what is private is imported where it is used."""

import gc
import itertools
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

BUDGET = 300_000


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The least time of `repeats`: other load on the machine only ever adds."""
    return min(timeit.repeat(lambda: jax.block_until_ready(work()), gc.enable, repeat=repeats, number=1))


def cold_and_warm(work: Callable[[], Any], evaluations: int, repeats: int = 2) -> dict[str, float]:
    cold, warm = seconds(work), seconds(work, repeats)
    return {"cold": cold, "warm": warm, "compile": cold - warm, "ns": warm / evaluations * 1e9}


def floor_ns(fun: Callable[..., Any], dim: int) -> float:
    """The objective alone, on batches of 28 in a compiled loop."""
    points, loops = jnp.asarray(np.random.default_rng(0).uniform(-100, 100, (28, dim))), 2000

    def step(carry: Any, _: None) -> Any:
        return -carry, jax.vmap(fun)(carry)

    loop = jax.jit(lambda points: jax.lax.scan(step, points, length=loops))
    return cold_and_warm(lambda: loop(points), 28 * loops, 3)["ns"]


def on_cec(
    k: int = 5,
    algorithm: str = "rdex",
    runs: int = 1,
    budget: int = BUDGET,
    x64: bool = True,
    repeats: int = 3,
    floor: bool = False,
) -> dict[str, float]:
    with jax.enable_x64(x64):
        p = jaxde.problems.cec2017(k)

        def search() -> Any:
            return jaxde.minimize(p, p.lower, p.upper, algorithm=algorithm, runs=runs, max_evals=budget)

        return cold_and_warm(search, runs * budget, repeats) | ({"floor": floor_ns(p, 30)} if floor else {})


def sphere(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 0.3) ** 2)


def ripples(x: jax.Array) -> jax.Array:
    """Cheap, and too rugged to be solved, so that no run idles on ties."""
    return jnp.sum(x * x / 100 + 10 * jnp.abs(x - jnp.rint(x)))


def own_time(dim: int) -> dict[str, float]:
    timing = cold_and_warm(
        lambda: jaxde.minimize(ripples, [-100] * dim, 100, algorithm="rdex"), 10_000 * dim, 1 if dim > 30 else 5
    )
    return {"ns": (timing["ns"] - floor_ns(ripples, dim)) / dim}


def own_time_with_members(members: int) -> dict[str, float]:
    method, budget = jaxde.ALGORITHMS["rdex"](population=members), 3_000_000
    search = partial(jaxde.minimize, ripples, [-100] * 30, 100, algorithm=method, max_evals=budget)
    return {"ns": cold_and_warm(search, budget)["ns"] - floor_ns(ripples, 30)}


def constraint_cost(algorithm: str) -> dict[str, float]:
    """The optimiser's own time with an inequality and an equality, over that without, timed in turns."""

    def constrained(x: jax.Array) -> jaxde.Constrained:
        return jaxde.Constrained(ripples(x), ineq=x[0] + x[1] + 50, eq=x[2] - x[3] - 7)

    searches = [partial(jaxde.minimize, fun, [-100] * 30, 100, algorithm=algorithm) for fun in (ripples, constrained)]
    times = np.min([[seconds(search) for search in searches] for _ in range(6)], axis=0) / BUDGET * 1e9
    own = times - [floor_ns(fun, 30) for fun in (ripples, constrained)]
    return {"ratio": own[1] / own[0]}


def cma_memory(dim: int) -> dict[str, float]:
    """Of the compiled search: its arguments, results and temporary arrays."""
    search = jax.jit(lambda key: jaxde.minimize(sphere, [-1] * dim, 1, algorithm="cma-es", key=key).fun)
    memory = search.lower(0).compile().memory_analysis()
    return {"bytes": memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes}


def points_seen() -> dict[str, float]:
    seen = []

    def count(points: np.ndarray) -> np.ndarray:
        seen.append(len(points))
        return np.sum(np.asarray(points) ** 2, axis=1)

    def counted(x: jax.Array) -> jax.Array:
        return jax.pure_callback(count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    ratios = []
    for algorithm, budget in (("rdex", 1000), ("auto", 1000), ("rde", 10_000), ("rdex", BUDGET)):
        seen.clear()
        result = jaxde.minimize(counted, [-1] * 30, 1, algorithm=algorithm, max_evals=budget)
        ratios.append(sum(seen) / int(result.nfev))
    return {"most": max(ratios)}


def comparing(algorithms: int) -> dict[str, float]:
    """Reading, scoring and reporting made-up results of the bound-constrained suite's full size."""
    from jaxde.study.curves import Curves
    from jaxde.study.folder import write_curves

    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as root:
        folders = [Path(root) / str(number) for number in range(algorithms)]
        for folder, k in itertools.product(folders, (1, *range(3, 31))):
            folder.mkdir(exist_ok=True)
            errors = 1e4 * np.cumprod(random.uniform(0.97, 1, (1001, 25)), axis=0)
            write_curves(folder / f"F{k}.txt", Curves.of(errors, None), constrained=False)
        return {"seconds": seconds(lambda: jaxde.study.compare(folders).write(Path(root) / "report"))}


def packing(algorithm: str, runs: int, dim: int = 30) -> dict[str, float]:
    """Under the accelerator's plan, with a costly objective: the points for each that counts, and the rounds."""
    os.environ["JAXDE_PLAN"], seen = "accelerator", []

    def count(points: np.ndarray) -> np.ndarray:
        seen.append(len(points))
        points = np.asarray(points)
        return np.sum(points * points / 100 + 10 * np.abs(points - np.rint(points)), axis=1)

    def counted(x: jax.Array) -> jax.Array:
        return jax.pure_callback(count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    with jax.enable_x64(False):
        budget = 10_000 * dim if runs == 1 else 1000 * dim
        result = jaxde.minimize(counted, [-100] * dim, 100, algorithm=algorithm, runs=runs, max_evals=budget)
    return {"points": sum(seen) / int(np.sum(result.nfev)), "rounds": len(seen)}


def command_twice() -> dict[str, float]:
    command = [sys.executable, "-m", "jaxde", *"run cec2017:5 --max-evals 30000 --quiet".split()]
    with tempfile.TemporaryDirectory() as cache:
        run = partial(subprocess.check_output, command, env=os.environ | {"JAXDE_CACHE": cache})
        return {"first": seconds(run), "second": seconds(run)}
