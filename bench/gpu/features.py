"""Each of jaxde's features once on the device, on a problem whose answer is known."""

import subprocess
import sys
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench.gpu.schedule import Size

_BOX = {"lower": [-2.0] * 4, "upper": 2.0}
_QUICK = _BOX | {"algorithm": "rde", "runs": 8, "max_evals": 6000}

_PRINTING_A_SEARCH = """
import jax, jaxde
from bench.gpu.features import _QUICK, _bowl

compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: event.endswith("backend_compile_duration") and compiled.append(about["fun_name"])
)
print(jaxde.minimize(_bowl, **_QUICK | {"max_evals": 600}).x.tolist())
print(*compiled)
"""


def _bowl(x: Any, centre: Any = 0.3) -> Any:
    return ((x - centre) ** 2).sum(axis=-1)


def _rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _found(result: jaxde.Result, minimum: Any, **claims: Any) -> dict[str, Any]:
    distance = np.max(np.abs(np.asarray(result.x) - minimum))
    named = {name.replace("_", " "): holds for name, holds in claims.items()}
    return {"distance": distance, "holds": {"every run finds the minimum": distance < 0.01} | named}


def constraints(size: Size) -> dict[str, Any]:
    def on_a_ball(x: jax.Array) -> jaxde.Constrained:
        return jaxde.Constrained(jnp.sum(x), ineq=x @ x - 1, eq=x[0] - x[1])

    result = jaxde.minimize(on_a_ball, **_BOX, runs=8, max_evals=3000)
    return _found(result, -0.5, all_are_feasible=np.all(result.feasible))


def cma_es(size: Size) -> dict[str, Any]:
    return _found(jaxde.minimize(_rosenbrock, **_BOX, algorithm="cma-es", runs=8, max_evals=12_000), 1)


def few_evaluations(size: Size) -> dict[str, Any]:
    """The trust region, whose linear algebra no other stage has."""
    return _found(jaxde.minimize(lambda x: jnp.cosh(x - 0.3).sum(), **_BOX, runs=8, max_evals=120), 0.3)


def refine(size: Size) -> dict[str, Any]:
    return _found(jaxde.minimize(_rosenbrock, **_BOX, refine=True, runs=8, max_evals=2000), 1)


def wide_ode_fit(size: Size) -> dict[str, Any]:
    """The rates of Lotka and Volterra's equations, by the midpoint rule, with 1,024 points at a time."""

    def populations(rates: jax.Array) -> jax.Array:
        def slope(y: jax.Array) -> jax.Array:
            return y * jnp.stack([rates[0] - rates[1] * y[1], rates[2] * y[0] - rates[3]])

        def step(y: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return y + 0.05 * slope(y + 0.025 * slope(y)), y

        return jax.lax.scan(step, jnp.array([1.0, 0.5]), length=100)[1].ravel()

    def misfit(rates: jax.Array, observed: jax.Array) -> jaxde.Residuals:
        return jaxde.Residuals(populations(rates) - observed)

    truth = np.array([1.1, 0.9, 0.7, 1.3], np.float32)
    settings = {"args": (populations(truth),), "batch_size": 1024, "max_evals": 40 * 1024}
    return _found(jaxde.minimize(misfit, [0.1] * 4, 3, **settings), truth)


def front(size: Size) -> dict[str, Any]:
    """The distances to two points, whose sum is least on the line between them. Its hypervolume is 8 at best."""

    def distances(x: jax.Array) -> jax.Array:
        return jnp.stack([jnp.linalg.norm(x - 1), jnp.linalg.norm(x + 1)])

    found = jaxde.pareto(distances, **_BOX, runs=8, max_evals=6000)
    volume, merged = found.hypervolume(4).min(), found.best().hypervolume(4)
    holds = {"every run finds the front": 7.8 < volume < 8, "merging loses nothing": volume < merged < 8}
    return {"least hypervolume": volume, "holds": holds}


def jit_of_vmap(size: Size) -> dict[str, Any]:
    centres = np.linspace(-1, 1, 64, dtype=np.float32)
    fit = jax.jit(jax.vmap(lambda centre: jaxde.minimize(_bowl, args=(centre,), **_QUICK | {"runs": None})))
    return _found(fit(centres), centres[:, None])


def callbacks(size: Size) -> dict[str, Any]:
    """An objective that calls the host, and a `callback` that watches the search."""

    def on_the_host(x: jax.Array) -> jax.Array:
        value = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda points: _bowl(np.asarray(points)), value, x, vmap_method="expand_dims")

    counts: list[int] = []
    result = jaxde.minimize(on_the_host, callback=lambda so_far: counts.append(int(so_far.nfev[0])), **_QUICK)
    return _found(result, 0.3, the_callback_sees_it_go_on=len(counts) > 20 and counts == sorted(set(counts)))


def checkpoint(size: Size) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        settings = _QUICK | {"checkpoint": f"{folder}/search.npz"}
        stopped = jaxde.minimize(_bowl, callback=lambda so_far: so_far.nfev[0] > 1000, **settings)
        counts: list[int] = []
        result = jaxde.minimize(_bowl, callback=lambda so_far: counts.append(int(so_far.nfev[0])), **settings)
    return _found(
        result,
        0.3,
        it_goes_on_from_where_it_stopped=1000 < stopped.nfev[0] < counts[0] < 2000,
        it_ends_as_an_unbroken_search_does=np.array_equal(result.x, jaxde.minimize(_bowl, **_QUICK).x),
    )


def max_time(size: Size) -> dict[str, Any]:
    settings, seconds = _QUICK | {"max_evals": None, "max_time": 2}, []
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        result = jax.device_get(jaxde.minimize(_bowl, **settings))
        seconds.append(time.perf_counter() - began)
    stops = np.all(result.status == jaxde.Status.MAX_TIME)
    return {"seconds for 2": seconds[1]} | _found(result, 0.3, the_clock_stops_it=stops and seconds[1] < 4)


def on_host(size: Size) -> dict[str, Any]:
    result = jaxde.minimize(jaxde.on_host(_bowl), **_QUICK | {"runs": 2})
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return _found(result, 0.3, it_leaves_the_device_alone=peak < 2**16)


def disk_cache(size: Size) -> dict[str, Any]:
    """The same call in two new processes, of which the first finds the cache empty."""
    command = [sys.executable, "-c", _PRINTING_A_SEARCH]
    first, second = (subprocess.check_output(command, text=True).split("\n") for _ in range(2))
    compiles_once = "jaxde_step" in first[1] and "jaxde_step" not in second[1]
    return {"holds": {"only the first compiles the optimiser": compiles_once, "they agree": first[0] == second[0]}}


def too_large(size: Size) -> dict[str, Any]:
    """Some 2 TB of populations."""
    try:
        jaxde.minimize(_bowl, [-1.0] * 1000, 1, algorithm="rde", runs=2000)
    except MemoryError as error:
        return {"message": str(error), "holds": {"the refusal says to lower runs": "lower runs" in str(error)}}
    return {"holds": {"it is refused": False}}
