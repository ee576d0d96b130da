"""`scipy.optimize.differential_evolution`, over `on_host` and "auto"."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from jaxde.api.minimize import minimize
from jaxde.core.checks import LARGEST_COUNT, one_of, whole_number
from jaxde.core.cores import core_count
from jaxde.core.on_host import on_host
from jaxde.core.result import Status
from jaxde.objective.host.workers import started_workers
from jaxde.scipy.constraints import Constraints
from jaxde.scipy.watched import Call, StoppedByCallback, Watched

_MUTATIONS = "best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1"
_STRATEGIES = [mutation + crossover for mutation in _MUTATIONS for crossover in ("bin", "exp")]
_FEWEST_MEMBERS = 5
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

    The search is jaxde's "auto", in float64 whatever JAX's configuration is. So `strategy`, `mutation`, `recombination`
    and a named `init`, which choose SciPy's own search, have no effect. An *iteration* is S evaluations, where S is
    `popsize` times the number of free variables, or the length of an `init` array.

    Args:
        func: A function of one point, or with `vectorized` of an array of shape (N, S).
        bounds: A (low, high) pair for each variable, or `Bounds`.
        args: Passed on to `func`.
        strategy: Has no effect.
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
        init: An array of first points, which are clipped to the bounds.
        updating: With "deferred", which `workers` and `vectorized` imply, points are evaluated S at a time.
        workers: A number of processes, -1 for one on each core, or a function like `map`.
        constraints: A `NonlinearConstraint`, a `LinearConstraint` or `Bounds`, or a list of them. An equality holds to
            within 1e-9. `func` is called at infeasible points too, where an error only fails that point.
        x0: A first point.
        integrality: Marks the variables that are whole numbers.
        vectorized: `func` and the constraints take many points at once, unless there are `workers`.

    Returns:
        SciPy's `OptimizeResult`. Its `population` is the best S points that were evaluated.

    Example:
        >>> from jaxde.scipy import differential_evolution
        >>> result = differential_evolution(lambda x: 1 + (x[0] - 2) ** 2, [(-5, 5)], rng=0)
        >>> print(result.x.round(6), result.success)
        [2.] True
    """
    if not callable(strategy):
        one_of("strategy", strategy, _STRATEGIES)
    one_of("updating", updating, ["immediate", "deferred"])
    lower, upper = _sides(bounds)
    is_integer = np.broadcast_to(False if integrality is None else integrality, lower.shape).astype(bool)
    size, starts = _first_points(init, x0, whole_number("popsize", popsize), lower, upper)
    whole = np.clip(np.rint(starts), np.ceil(lower), np.floor(upper))
    iterations = 1 + whole_number("maxiter", 1000 if maxiter is None else maxiter, least=0)
    settings: dict[str, Any] = {
        "max_evals": min(iterations * size, LARGEST_COUNT),
        "batch_size": size if updating == "deferred" or vectorized or workers != 1 else None,
        "x0": np.where(is_integer, whole, starts) if len(starts) else None,
        "key": _key(rng, seed),
    }
    anywhere = np.random.default_rng(settings["key"]).uniform(lower, np.maximum(lower, upper))
    call, is_vectorized = Call(func, () if args is None else args), vectorized and workers == 1
    with jax.enable_x64(True), _mapping(call, workers) as each:
        limits = Constraints(constraints, is_vectorized)
        watched = Watched(call, None if is_vectorized else each, limits, size, tol, callback, disp)
        try:
            form = limits.form_at(np.where(is_integer, np.ceil(lower), anywhere))
            fun = dataclasses.replace(on_host(watched, vectorized=True), form=form)
            found = minimize(fun, lower, upper, integer=is_integer, atol=atol, rtol=min(tol, 1), **settings)
            watched.finish()
            has_converged = int(found.status) in (Status.CONVERGED, Status.EXHAUSTED)
            message = "Optimization terminated successfully." if has_converged else _OUT_OF_ITERATIONS
        except StoppedByCallback:
            has_converged, message = False, "callback function requested stop early"
        more = _polished(watched, polish, lower, upper, is_integer) if polish and not is_integer.all() else {}
        result = watched.result(message, has_converged)
    if not watched.is_feasible:
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return OptimizeResult(result, **more)


def _sides(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)) if isinstance(bounds, Bounds) else bounds
    with contextlib.suppress(TypeError, ValueError):
        pairs = np.array(pairs, float)
        if pairs.ndim == 2 and pairs.shape[1] == 2 and np.isfinite(pairs).all():
            return pairs[:, 0], pairs[:, 1]
    raise ValueError(f"bounds={bounds!r}: pass a finite (low, high) pair for each variable, or Bounds")


def _first_points(init: Any, x0: Any, popsize: int, lower: np.ndarray, upper: np.ndarray) -> tuple[int, np.ndarray]:
    """The size of an iteration, and the points that the user has given."""
    if isinstance(init, str):
        size, points = max(popsize * max(int(np.sum(lower != upper)), 1), _FEWEST_MEMBERS), np.zeros((0, len(lower)))
        if one_of("init", init, ["latinhypercube", "sobol", "halton", "random"]) == "sobol":
            size = 1 << (size - 1).bit_length()
    else:
        size, points = len(init), np.array(init, float)
        if points.shape[1:] != lower.shape or size < _FEWEST_MEMBERS:
            raise ValueError(f"init has shape {points.shape}: pass (S, {len(lower)}), with S from {_FEWEST_MEMBERS} up")
        points = np.clip(points, lower, upper)
    if x0 is None:
        return size, points
    if np.shape(x0) != lower.shape or not np.all((lower <= x0) & (x0 <= upper)):
        raise ValueError(f"x0={x0!r} is not a point within the bounds")
    return size, np.vstack([x0, points[1:]])


def _key(rng: Any, seed: Any) -> int:
    """Draw a key from `rng` or `seed`. With neither, NumPy's global generator decides, as in SciPy."""
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names of one argument: pass only rng")
    source = seed if rng is None else rng
    if source is None or source is np.random or isinstance(source, np.random.RandomState):
        return int((source or np.random).randint(LARGEST_COUNT))
    return int(np.random.default_rng(source).integers(LARGEST_COUNT))


@contextlib.contextmanager
def _mapping(call: Call, workers: Any) -> Iterator[Callable[[list[Any]], Any]]:
    if callable(workers):
        yield functools.partial(workers, call)
    else:
        with started_workers(on_host(call, workers=core_count() if workers == -1 else workers), ()) as pool:
            yield lambda points: pool.map([(point,) for point in points])


def _polished(watched: Watched, polish: Any, lower: Any, upper: Any, is_integer: np.ndarray) -> dict[str, Any]:
    """Descend from the best point, which `watched` then updates. Returns the fields that the result gains."""
    before, given = watched.result("", success=True), watched.constraints.given
    if not np.isfinite(before.fun):
        return {}
    box = Bounds(*(np.where(is_integer, before.x, end) for end in (lower, upper)))
    if not callable(polish):
        polish = functools.partial(scipy.optimize.minimize, method="SLSQP" if given else "L-BFGS-B")
        given = watched.constraints.as_dicts()
    found = polish(
        lambda x: watched.evaluate(np.clip(x, box.lb, box.ub)[None]).f[0], before.x, bounds=box, constraints=given
    )
    if not isinstance(found, OptimizeResult):
        raise ValueError(f"The result from a user defined polishing function is {found!r}: return an OptimizeResult")
    return {"jac": found.get("jac")} if found.fun < before.fun else {}
