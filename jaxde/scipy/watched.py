"""The objective of a SciPy call: it evaluates batches, keeps the population, and reports each iteration."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxde.core.constrained import Constrained
from jaxde.scipy.constraints import EQUALITY_TOLERANCE, Constraints, violations
from jaxde.scipy.population import Population


class StoppedByCallback(Exception):
    pass


@dataclasses.dataclass
class Call:
    """`func` with its `args`, in a form that can be sent to another process."""

    func: Callable[..., Any]
    args: Any

    def __call__(self, x: np.ndarray) -> Any:
        return self.func(x, *self.args)


@dataclasses.dataclass
class Watched:
    call: Call
    each: Callable[[np.ndarray], Any] | None
    """Maps `call` over the rows of an array. None if the function is vectorised."""
    constraints: Constraints
    population: Population
    tol: float
    callback: Callable[..., Any] | None
    is_displayed: bool

    def __post_init__(self) -> None:
        self.nfev = self.nit = self._points_seen = 0

    def values(self, points: np.ndarray) -> np.ndarray:
        if self.each is not None:
            self.nfev += len(points)
            values = list(self.each(points.copy()))
            if len(values) != len(points):
                raise RuntimeError("workers is a map-like callable, so it must return one value for each point")
            if any(np.size(value) != 1 for value in values):
                raise RuntimeError("func(x, *args) must return a scalar value")
            return np.array([np.ravel(value)[0] for value in values], float)
        self.nfev += 1
        if len(found := np.ravel(self.call(points.T.copy()))) != len(points):
            raise RuntimeError("The vectorized function must return an array of shape (S,) for x of shape (N, S)")
        return found.astype(float)

    def __call__(self, points: np.ndarray) -> Any:
        """An iteration is reported only when the search asks for more, as until then it may be the last."""
        self._report_iterations(self._points_seen // len(self.population.points) - 1, has_converged=False)
        self._points_seen += len(points)
        parts = self.constraints.parts(points)
        broken, values = violations(*parts), np.full(len(points), np.nan)
        if (is_feasible := broken == 0).any():
            values[is_feasible] = self.values(points[is_feasible])
        self.population.offer(points, values, broken)
        return Constrained(values, *parts, EQUALITY_TOLERANCE) if self.constraints.given else values

    def finish(self, has_converged: bool) -> None:
        """The last iteration counts even if the search has stopped within it."""
        last = (self._points_seen - 1) // len(self.population.points)
        self._report_iterations(last - 1, has_converged=False)
        self._report_iterations(last, has_converged)

    @property
    def is_feasible(self) -> bool:
        return bool(self.population.violations[0] == 0)

    def result(self, message: str, success: bool) -> OptimizeResult:
        points, energies = self.population.points.copy(), self.population.energies
        fields = {"nfev": self.nfev, "nit": self.nit, "population": points, "population_energies": energies}
        result = OptimizeResult(x=points[0].copy(), fun=energies[0], message=message, success=success, **fields)
        if self.constraints.given:
            result.constr = self.constraints.excesses(result.x)
            result.maxcv = result.constr_violation = np.max(np.concatenate(result.constr))
            result.success &= self.is_feasible
        return result

    def _report_iterations(self, last: int, has_converged: bool) -> None:
        while self.nit < last:
            self.nit += 1
            if self.is_displayed:
                print(f"differential_evolution step {self.nit}: f(x)= {self.population.energies[0]}")
            if self.callback is not None and self._is_stopped_by(self.callback, has_converged):
                raise StoppedByCallback

    def _is_stopped_by(self, callback: Callable[..., Any], has_converged: bool) -> bool:
        result = self.result("in progress", success=True)
        result.convergence = self.population.convergence(self.tol, has_converged)
        try:
            if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
                return bool(callback(intermediate_result=result))
            return bool(callback(result.x, result.convergence))
        except StopIteration:
            return True
