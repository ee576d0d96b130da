"""`scipy.optimize.differential_evolution`, over `on_host` and "auto"."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from jaxde.api.minimize import minimize
from jaxde.core.checks import LARGEST_COUNT, one_of, whole_number
from jaxde.core.cores import core_count
from jaxde.core.on_host import on_host
from jaxde.core.result import Status
from jaxde.objective.host.workers import started_workers
from jaxde.scipy import polishing
from jaxde.scipy.constraints import Constraints
from jaxde.scipy.population import Population, first_points
from jaxde.scipy.watched import Call, StoppedByCallback, Watched

_MUTATIONS = "best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1"
_STRATEGIES = [mutation + crossover for mutation in _MUTATIONS for crossover in ("bin", "exp")]
_OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str | Callable[..., Any] = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | Callable[..., Any] = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Find the least value of `func(x, *args)` within `bounds`, with the arguments of SciPy's function of this name.

    The search is jaxde's "auto", in float64, while your functions run under your own settings of JAX. So a named
    `strategy`, `mutation` and `recombination`, which tune SciPy's own search, have no effect. An *iteration* is S
    points, where S is `popsize` times the number of free variables, or the length of an `init` array.

    Args:
        func: A function of one point, or with `vectorized` of an array of shape (N, S).
        bounds: A (low, high) pair for each variable, or `Bounds`.
        args: Passed on to `func`.
        strategy: A name has no effect. A function is a search of your own, so SciPy gets the whole call.
        mutation: Has no effect.
        recombination: Has no effect.
        maxiter: The budget is `maxiter + 1` iterations, before polishing.
        popsize: Sets S.
        tol: It stops once looking elsewhere gains less than `atol + tol * abs(fun)`. Only then is `success` true.
        atol: The absolute part of that tolerance.
        rng: A seed or a generator.
        seed: The older name of `rng`.
        callback: Called after each iteration, as `callback(intermediate_result)` or `callback(x, convergence)`. It
            stops the search by returning True or raising `StopIteration`.
        disp: Print the best value after each iteration.
        polish: End with SciPy's L-BFGS-B, or SLSQP under constraints, or with this function like `minimize`.
        init: The design of the first S points, or an array of them, which are clipped to the bounds.
        updating: With "deferred", which `workers` and `vectorized` imply, points are evaluated S at a time.
        workers: A number of processes, -1 for one on each core, or a function like `map`.
        constraints: A `NonlinearConstraint`, a `LinearConstraint` or `Bounds`, or a list of them. An equality holds to
            within 1e-9. `func` is called only at feasible points, except in polishing.
        x0: A first point.
        integrality: Marks the variables that are whole numbers.
        vectorized: `func` and the constraints take many points at once, unless there are `workers`.

    Returns:
        SciPy's `OptimizeResult`. Its `population` has the best point first, and the best of S parts of the box.

    Example:
        >>> from jaxde.scipy import differential_evolution
        >>> result = differential_evolution(lambda x: 1 + (x[0] - 2) ** 2, [(-5, 5)], rng=0)
        >>> print(result.x.round(6), result.success)
        [2.] True
    """
    if callable(strategy):
        given = {name: value for name, value in locals().items() if name not in ("rng", "seed") or value is not None}
        return scipy.optimize.differential_evolution(**given)
    one_of("strategy", strategy, _STRATEGIES)
    one_of("updating", updating, ["immediate", "deferred"])
    if not np.all((np.asarray(mutation) >= 0) & (np.asarray(mutation) < 2)):
        raise ValueError(f"mutation={mutation!r} is not allowed: pass a number from 0 to under 2, or a pair of them")
    (lower, upper), key = _sides(bounds), _key(rng, seed)
    is_integer = np.broadcast_to(False if integrality is None else integrality, lower.shape).astype(bool)
    first = first_points(init, x0, whole_number("popsize", popsize), lower, upper, key)
    first = np.where(is_integer, np.clip(np.rint(first), np.ceil(lower), np.floor(upper)), first)
    iterations = 1 + whole_number("maxiter", 1000 if maxiter is None else maxiter, least=0)
    settings: dict[str, Any] = {
        "max_evals": min(iterations * len(first), LARGEST_COUNT),
        "batch_size": len(first) if updating == "deferred" or vectorized or workers != 1 else None,
        "integer": is_integer,
        "atol": atol,
        "rtol": min(tol, 1),
    }
    call, is_vectorized = Call(func, () if args is None else args), vectorized and workers == 1
    limits, population = Constraints(constraints, is_vectorized), Population(first, upper - lower)
    with _mapping(call, workers) as each:
        watched = Watched(call, None if is_vectorized else each, limits, population, tol, callback, disp)
        try:
            fun = dataclasses.replace(on_host(watched, vectorized=True), form=limits.form_at(first[0]))
            found = minimize(fun, lower, upper, x0=first, key=key, **settings)
            has_converged = int(found.status) in (Status.CONVERGED, Status.EXHAUSTED)
            watched.finish(has_converged)
            message = "Optimization terminated successfully." if has_converged else _OUT_OF_ITERATIONS
        except StoppedByCallback:
            has_converged, message = False, "callback function requested stop early"
        more = polishing.polish(watched, polish, lower, upper, is_integer) if polish and not is_integer.all() else {}
    result = watched.result(message, has_converged)
    if limits.given and not watched.is_feasible:
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return OptimizeResult(result, **more)


def _sides(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)) if isinstance(bounds, Bounds) else bounds
    with contextlib.suppress(TypeError, ValueError):
        pairs = np.array(pairs, float)
        if pairs.ndim == 2 and pairs.shape[1] == 2 and np.isfinite(pairs).all():
            return pairs.min(axis=1), pairs.max(axis=1)
    raise ValueError(f"bounds={bounds!r}: pass a finite (low, high) pair for each variable, or Bounds")


def _key(rng: Any, seed: Any) -> int:
    """Draw a key from `rng` or `seed`. With neither, NumPy's global generator decides, as in SciPy."""
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names of one argument: pass only rng")
    source = seed if rng is None else rng
    if source is None or source is np.random or isinstance(source, np.random.RandomState):
        return int((source or np.random).randint(LARGEST_COUNT))
    return int(np.random.default_rng(source).integers(LARGEST_COUNT))


@contextlib.contextmanager
def _mapping(call: Call, workers: Any) -> Iterator[Callable[[np.ndarray], Any]]:
    if callable(workers):
        yield functools.partial(workers, call)
    else:
        with started_workers(on_host(call, workers=core_count() if workers == -1 else workers), ()) as pool:
            yield lambda points: pool.map([(point,) for point in points])
