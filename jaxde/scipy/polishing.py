"""The local search that ends a SciPy call. As in SciPy, it alone may call `func` outside the constraints."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from jaxde.scipy.constraints import Constraints, violations
from jaxde.scipy.watched import Watched

_MARGINS = 1e-12, 1e-10, 1e-8, 1e-6


def polish(
    watched: Watched, method: Any, lower: np.ndarray, upper: np.ndarray, is_integer: np.ndarray
) -> dict[str, Any]:
    """Descend from the best point, and offer the population what is found. Returns the fields that the result gains."""
    before = watched.result("", success=True)
    box = Bounds(*(np.where(is_integer, before.x, end) for end in (lower, upper)))
    if callable(method):
        found = _by_the_user(watched, method, before.x, box)
    elif np.isfinite(before.fun) or not watched.is_feasible:
        found = _by_scipy(watched, before.x, box)
    else:
        return {}
    return {"jac": found.get("jac")} if watched.population.energies[0] < before.fun else {}


def _offer(watched: Watched, x: np.ndarray, value: float) -> None:
    watched.population.offer(x[None], np.array([value], float), violations(*watched.constraints.parts(x[None])))


def _by_the_user(watched: Watched, method: Any, start: np.ndarray, box: Bounds) -> OptimizeResult:
    found = method(watched.call.func, start, bounds=box, constraints=watched.constraints.as_given)
    if not isinstance(found, OptimizeResult):
        raise ValueError(f"The result from a user defined polishing function is {found!r}: return an OptimizeResult")
    watched.nfev += found.get("nfev", 0)
    if found.success and np.all((box.lb <= found.x) & (found.x <= box.ub)):
        _offer(watched, np.asarray(found.x, float), found.fun)
    return found


def _by_scipy(watched: Watched, start: np.ndarray, box: Bounds) -> OptimizeResult:
    def value_at(x: np.ndarray) -> float:
        x, value = np.clip(x, box.lb, box.ub), np.nan
        is_feasible = violations(*watched.constraints.parts(x[None]))[0] == 0
        # The user may rely on the constraints to keep func from failing.
        with contextlib.nullcontext() if is_feasible else contextlib.suppress(Exception), np.errstate(all="ignore"):
            value = watched.values(x[None])[0]
        if is_feasible:
            watched.population.offer(x[None], np.array([value]), np.zeros(1))
        return value

    if watched.is_displayed:
        print(f"Polishing solution with '{'SLSQP' if watched.constraints.given else 'L-BFGS-B'}'")
    if not watched.constraints.given:
        return scipy.optimize.minimize(value_at, start, method="L-BFGS-B", bounds=box)
    found = _by_slsqp(value_at, start, box, watched.constraints, margin=0)
    # SLSQP ends on either side of a constraint. With nothing to minimise, it takes the shortest way inside.
    for margin in _MARGINS:
        inside = _by_slsqp(lambda _: 0.0, found.x, box, watched.constraints, margin).x
        if violations(*watched.constraints.parts(inside[None]))[0] == 0:
            value_at(inside)
            break
    return found


def _by_slsqp(
    value_at: Callable[[np.ndarray], float], start: np.ndarray, box: Bounds, constraints: Constraints, margin: float
) -> OptimizeResult:
    """Polish by SLSQP, on scaled variables and values, as its first step and tolerance assume sizes of 1."""
    sides, unit = np.where(box.ub > box.lb, box.ub - box.lb, 1), np.nan_to_num(abs(value_at(start)), posinf=0) or 1

    def point(steps: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(start + sides * steps, box.lb, box.ub))

    limits = [
        {"type": "ineq", "fun": lambda steps: -constraints.parts(point(steps)[None])[0][0] - margin},
        {"type": "eq", "fun": lambda steps: constraints.parts(point(steps)[None])[1][0]},
    ]
    found = scipy.optimize.minimize(
        lambda steps: value_at(point(steps)) / unit,
        np.zeros_like(start),
        method="SLSQP",
        jac="3-point",
        bounds=Bounds((box.lb - start) / sides, (box.ub - start) / sides),
        constraints=limits,
        options={"ftol": 1e-15, "maxiter": 200},
    )
    return OptimizeResult(x=point(found.x), fun=unit * found.fun, jac=unit * found.jac / sides)
