"""What a user waits for, from call to answer. Each probe also runs on the latest release."""

import resource
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench.speed.probes import seconds

DIM, BUDGET = 5, 5000


def rastrigin(x: jax.Array, shift: Any = 0.0, power: int = 0) -> jax.Array:
    """Each `power` is other code, as after an edit."""
    value = jnp.sum((x - shift) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - shift)))
    return value + 0.01 * x[0] ** power if power else value


def _small_job(power: int = 0, budget: int = BUDGET, shift: Any = 0.0) -> float:
    fun, args = partial(rastrigin, power=power), (np.full(DIM, shift, np.float32),)
    with jax.enable_x64(False):
        return seconds(lambda: jaxde.minimize(fun, [-5.12] * DIM, 5.12, args=args, max_evals=budget))


def first_call(power: int) -> dict[str, float]:
    return {"first": _small_job(power)}


def session() -> dict[str, float]:
    """A first call, an edit, a nearby budget, and then a loop over data sets."""
    waits = {"first": _small_job(), "edit": _small_job(power=2), "budget": _small_job(power=2, budget=6000)}
    loop = [_small_job(power=2, shift=number / 100) for number in range(110)]
    return waits | {"hundredth": statistics.median(loop[90:]), "hundred": sum(loop[:100])}


def many_calls(calls: int) -> dict[str, float]:
    """The most MB by which they grow the process, once its programs are compiled."""

    def resident(number: int) -> float:
        _small_job(shift=number / calls)
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20

    sizes = [resident(number) for number in range(-50, calls)]
    return {"grown": max(sizes[50:]) - sizes[49]}


def long_search(keep_points: bool) -> dict[str, float]:
    def search() -> jax.Array:
        return jaxde.minimize(rastrigin, [-5.12] * 100, 5.12, keep_points=keep_points).fun

    with jax.enable_x64(False):
        return {"seconds": seconds(search, 3), "log": 10**6 * 102 * 4 / 2**20}


def scipy_small_job() -> dict[str, float]:
    from scipy.optimize import differential_evolution

    def fun(x: np.ndarray) -> float:
        return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))

    settings = {"maxiter": BUDGET // (15 * DIM) - 1, "tol": 0, "polish": False, "rng": 0}
    return {"any": seconds(lambda: differential_evolution(fun, [(-5.12, 5.12)] * DIM, **settings).fun, 3)}


def _edited_fit(power: int) -> tuple[Any, Any]:
    from examples.fit_ode import TRUE_RATES, misfit, populations

    def fun(rates: jax.Array, observed: jax.Array) -> jaxde.Residuals:
        return jaxde.Residuals(misfit(rates, observed).r + 1e-9 * rates[0] ** power)

    return fun, jax.block_until_ready(populations(TRUE_RATES))


def ode_fit(power: int) -> dict[str, float]:
    """The example's call, for a function that has never been seen."""
    from examples.fit_ode import LOWER, UPPER

    fun, observed = _edited_fit(power)
    settings = {"args": (observed,), "max_evals": 500, "refine": True, "runs": 16, "history": 100}
    return {"seconds": seconds(lambda: jaxde.minimize(fun, LOWER, UPPER, **settings))}


def ode_objective(power: int) -> dict[str, float]:
    """That function alone: tracing and compiling its values and its Jacobian, and as many evaluations of each.

    Of the search's 8,000, about half go to points with a Jacobian, which count as five, and the rest to values.
    """
    fun, observed = _edited_fit(power)
    points = np.random.default_rng(0).uniform(0.2, 5, (8000, 4))

    def work() -> None:
        values = jax.jit(jax.vmap(lambda x: fun(x, observed).r))
        jacobian = jax.jit(jax.jacfwd(lambda x: (fun(x, observed).r,) * 2, has_aux=True))
        jax.block_until_ready([values(batch) for batch in points[:4000].reshape(-1, 8, 4)])
        jax.block_until_ready([jacobian(point) for point in points[:800]])

    return {"seconds": seconds(work)}


def small_fits(as_residuals: bool) -> dict[str, float]:
    """Tracing and compiling 2,000 fits of four parameters inside a caller's `jit(vmap(...))`."""
    t = np.linspace(0, 1, 30, dtype=np.float32)

    def misfit(p: jax.Array, y: jax.Array) -> Any:
        residuals = p[0] * jnp.exp(-p[1] * t) + p[2] * t + p[3] - y
        return jaxde.Residuals(residuals) if as_residuals else jnp.sum(residuals**2)

    with jax.enable_x64(False):
        fits = jax.jit(jax.vmap(lambda y: jaxde.minimize(misfit, [0.0] * 4, 5.0, args=(y,), max_evals=200).x))
        return {"seconds": seconds(lambda: fits.lower(np.zeros((2000, 30), np.float32)).compile())}
