"""Error bars for a fit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core import tables
from jaxde.core.checks import check_args
from jaxde.core.context import full_precision, unguarded
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced, pytree
from jaxde.core.result import Result
from jaxde.core.space import Space
from jaxde.drivers.calling import run_with
from jaxde.inference import expansion
from jaxde.inference.covariance import Estimate, estimate
from jaxde.inference.differences import Differences
from jaxde.inference.fit import check_kind, is_on_host, read_fit
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.host.workers import started_workers
from jaxde.objective.traced import Objective

# In standard errors. A bare point that is further from the minimum may well have been held by a bound.
_FARTHEST_RESULT, _FARTHEST_POINT = 1, 0.1


@pytree
class Uncertainty(tables.Tabular):
    """How well the data determine a fit's parameters. It is a pytree, and all but its matrices are shaped like `x`.

    Attributes:
        x: The fit's point.
        stderr: The standard errors: 0 for a fixed variable, and inf for one that the data cannot determine.
            NaN stands for an integer, one that is held by a bound, and one that `lacks_digits`.
        covariance: A matrix over the entries of `x`, in the order of `jax.flatten_util.ravel_pytree`.
        correlation: The same matrix, divided by the standard errors.
        on_bound: Which variables lie on a bound, or take part in an inequality that holds the fit.
        lacks_digits: Which have no error because the function's values are too rough, or have too few digits.
    """

    x: PyTree
    stderr: PyTree
    covariance: Array
    correlation: Array
    on_bound: PyTree
    lacks_digits: PyTree

    def table(self) -> tables.Table:
        """List each parameter's name, value and standard error, with a note if that is not an ordinary one."""
        leading = np.ndim(self.covariance) - 2
        fields = self.x, self.stderr, self.on_bound, self.lacks_digits
        value, stderr, on_bound, lacks_digits = (tables.by_entry(field, leading) for field in fields)
        notes = {
            "on a bound: see jaxde.intervals": on_bound,
            "too few digits: use float64, or a more exact function": lacks_digits,
            "not determined by the data": np.isinf(stderr),
            "no error bar: see jaxde.intervals": np.isnan(stderr),
        }
        names, note = np.array(list(tables.named(self.x, leading))), np.select(list(notes.values()), list(notes), "")
        return tables.rows({"name": names, "value": value, "stderr": stderr, "note": note})


def uncertainty(
    fun: Callable[..., Any], x: Any, *, args: Sequence[Any] = (), absolute: bool = False, likelihood: bool = False
) -> Uncertainty:
    """Estimate the standard errors of the parameters that minimise `fun(x, *args)`, from its curvature.

    It works inside `jax.jit` and `jax.vmap`, except for an `on_host` function, which it differentiates by differences.

    Args:
        fun: Returns `Residuals` or a negative log-likelihood, or a `Constrained` of either.
        x: The `Result` of the fit, which knows its bounds and marks. A bare point will do if no bound holds it.
        args: Passed on to `fun`.
        absolute: The residuals are already divided by the deviation of their noise. Otherwise they estimate it.
        likelihood: The plain value that `fun` returns is a negative log-likelihood.

    Returns:
        The `stderr`, `covariance` and `correlation`, which print as a table. A parameter that the data cannot
        determine has an infinite standard error. One that lies `on_bound` has NaN, and the others' hold it there.

    Raises:
        ValueError: If the point is no minimum. Under a transformation, all errors are NaN instead.

    Example:
        >>> times, heights = np.arange(4.0), np.array([0.1, 0.9, 2.1, 2.9])
        >>> def misfit(p):
        ...     return jaxde.Residuals(p[0] + p[1] * times - heights)
        >>> errors = jaxde.uncertainty(misfit, jaxde.minimize(misfit, [-5, -5], 5, max_evals=100))
        >>> print("{:.3f} {:.3f}".format(*errors.stderr))
        0.106 0.057
    """
    check_args(args)
    region, is_absolute = read_fit(x, in_float64=is_on_host(fun)), bool(absolute or likelihood)
    layout, space, _, (point,) = region
    farthest = _FARTHEST_RESULT if isinstance(x, Result) else _FARTHEST_POINT
    if is_on_host(fun):
        simulator = Simulator(fun, layout, chunk_size=None, has_aux=False)
        with started_workers(fun, args) as simulator.workers, np.errstate(all="ignore"):
            expand = Differences(simulator, space, point)
            check_kind(expand.form, likelihood)
            found = estimate(expand, point, space, expand.form, is_absolute, np)
            errors, distance = _summary(found, point, layout, farthest, np), found.distance
    else:
        objective = Objective.of(fun, args, region, ())
        check_kind(objective.like.form, likelihood)
        with unguarded(), objective.tracing():
            fixed = {"is_absolute": is_absolute, "farthest": farthest}
            errors, distance = run_with(objective.known_by_its_lowering(), _traced, point, space, **fixed)
    if not is_traced(distance):
        _check_distance(float(jax.device_get(distance)), farthest)
    return errors


def _check_distance(distance: float, farthest: float) -> None:
    if np.isnan(distance):
        raise ValueError("fun has no finite value or derivatives at x: try jaxde.intervals, which searches")
    if distance > farthest:
        how = "it is a saddle" if np.isinf(distance) else f"one lies about {distance:.2g} standard errors away"
        remedy = "search for longer, see that fun does not fail nearby"
        remedy = remedy if farthest == _FARTHEST_RESULT else "pass the result, which knows the bounds"
        raise ValueError(f"x is no minimum of fun, as {how}: {remedy}, and give the same args as to the fit")


def _traced(objective: Objective, x: Array, space: Space, *, is_absolute: bool, farthest: float) -> tuple[Any, Array]:
    with full_precision():
        found = estimate(partial(expansion.by_jax, objective, space), x, space, objective.like.form, is_absolute, jnp)
    return _summary(found, x, objective.layout, farthest, jnp), found.distance


def _summary(found: Estimate, x: Any, layout: Layout, farthest: float, xp: Any) -> Uncertainty:
    covariance = xp.where(found.distance <= farthest, found.covariance, xp.nan)
    stderr = xp.sqrt(xp.diagonal(covariance))
    scale = xp.where(stderr == 0, 1, stderr)
    correlation = xp.where(xp.eye(len(x), dtype=bool), 1, covariance / scale[:, None] / scale[None])
    flags = map(layout.unflatten_flags, (found.on_bound, found.lacks_digits))
    return Uncertainty(layout.unflatten(x), layout.unflatten(stderr), covariance, correlation, *flags)
