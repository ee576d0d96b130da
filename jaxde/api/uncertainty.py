"""Error bars for a fit."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.checks import check_args
from jaxde.core.context import inside_transformation, unguarded
from jaxde.core.layout import Layout
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import PyTree
from jaxde.core.value import Form
from jaxde.derivatives import covariance, differences
from jaxde.drivers.calling import run_with
from jaxde.inputs.bounds import as_array
from jaxde.inputs.region import read_point
from jaxde.objective.differentiation import NOT_DIFFERENTIABLE
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.host.workers import started_workers
from jaxde.objective.traced import Objective

_LEAST_ERRORS = 1e-10, 1e-7  # of a Jacobian and of a Hessian by differences


class Uncertainty(NamedTuple):
    """How well the data determine a fit's parameters."""

    stderr: PyTree
    """The standard errors, shaped like `x`."""
    covariance: Array
    """A matrix over the entries of `x`, in the order of `jax.flatten_util.ravel_pytree`."""
    correlation: Array


def uncertainty(fun: Callable[..., Any], x: PyTree, *, args: Sequence[Any] = (), absolute: bool = False) -> Uncertainty:
    """Estimate the standard errors of the parameters `x` that minimise `fun(x, *args)`.

    It works inside `jax.jit` and `jax.vmap`, except for an `on_host` function, which it differentiates by differences.

    Args:
        fun: Returns `Residuals`, or a plain value, which is taken for a negative log-likelihood.
        x: One best point, such as `result.x`. It should not lie on a bound.
        args: Passed on to `fun`.
        absolute: The residuals are already divided by the deviation of their noise. Otherwise they estimate it.

    Returns:
        The `stderr`, `covariance` and `correlation`. A parameter that the data cannot determine has an infinite
        standard error, and NaN for its covariances with the others.

    Example:
        >>> times, heights = np.arange(4.0), np.array([0.1, 0.9, 2.1, 2.9])
        >>> errors = jaxde.uncertainty(lambda p: jaxde.Residuals(p[0] + p[1] * times - heights), [0.06, 0.96])
        >>> print("{:.3f} {:.3f}".format(*errors.stderr))
        0.106 0.057
    """
    check_args(args)
    with unguarded():
        region = read_point(x)
    if isinstance(fun, OnHost) and not inside_transformation():
        layout = dataclasses.replace(region.layout, dtypes=(np.dtype(float),) * len(region.layout.dtypes))
        flat = np.concatenate([np.ravel(as_array("x", leaf)) for leaf in layout.tree.flatten_up_to(x)], dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            return _summary(_on_host(fun, args, layout, flat, absolute), layout, np)
    objective = Objective.of(fun, args, region, ())
    _refuse_constraints(objective.like.form)
    with unguarded(), objective.tracing():
        return run_with(objective.known_by_its_lowering(), _traced, region.x0[0], is_absolute=bool(absolute))


def _refuse_constraints(form: Form) -> None:
    if form.constraints:
        raise ValueError(
            "uncertainty takes no constraints, as an error bar means little on a boundary: "
            "return only the residuals or the value, if no constraint is active at x"
        )


def _summary(matrix: Any, layout: Layout, xp: Any) -> Uncertainty:
    stderr = xp.sqrt(xp.diagonal(matrix))
    correlation = xp.where(xp.eye(len(matrix), dtype=bool), 1, matrix / stderr[:, None] / stderr[None])
    return Uncertainty(layout.unflatten(stderr), matrix, correlation)


def _traced(objective: Objective, x: Array, *, is_absolute: bool) -> Uncertainty:
    layout, eps = objective.layout, float(jnp.finfo(x.dtype).eps)
    if objective.like.residuals is None:
        modes = (jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f)), lambda f: jax.jacrev(jax.jacrev(f)))
        hessian = _derivative(modes, lambda x: objective(x).f, x)
        # Along a curved valley with a flat floor, the Hessian is only as singular as x is exact.
        return _summary(covariance.of_likelihood(hessian, eps**0.5, jnp), layout, jnp)

    def residuals(x: Array) -> Any:
        return objective(x).residuals

    jacobian = _derivative((jax.jacfwd, jax.jacrev), residuals, x)
    return _summary(covariance.of_least_squares(residuals(x), jacobian, is_absolute, 30 * eps, jnp), layout, jnp)


def _derivative(modes: Sequence[Any], function: Callable[[Array], Array], x: Array) -> Array:
    """Differentiate `function` at `x` by the first mode that works."""
    errors = []
    for mode in modes:
        try:
            return mode(function)(x)
        except NOT_DIFFERENTIABLE as error:
            errors.append(error)
    raise TypeError(
        f"uncertainty needs derivatives of fun, which JAX cannot take: {errors[0]} "
        "Pass jaxde.on_host(fun) to use differences."
    ) from errors[0]


def _on_host(fun: OnHost, args: Sequence[Any], layout: Layout, x: np.ndarray, is_absolute: bool) -> np.ndarray:
    simulator = Simulator(fun, layout, chunk_size=None, has_aux=False)

    def columns(which: Any, points: np.ndarray) -> np.ndarray:
        return simulator.evaluate(points, None)[0][:, which]

    with started_workers(fun, args) as simulator.workers:
        at_x = columns(slice(None), x[None])[0]
        if simulator.form is None or not np.isfinite(at_x).all():
            raise ValueError("fun fails at x, so it has no error bars there: pass the best point of a fit")
        _refuse_constraints(simulator.form)
        if simulator.form.residuals:
            matrix, error = differences.jacobian(partial(columns, slice(1, None)), x)
        else:
            matrix, error = differences.hessian(partial(columns, 0), x, at_x[0])
    if not np.isfinite(matrix).all():
        raise ValueError("fun fails just beside x, so it has no derivatives there: is x on the edge of what it allows?")
    if simulator.form.residuals:
        return covariance.of_least_squares(at_x[1:], matrix, is_absolute, max(3 * error, _LEAST_ERRORS[0]), np)
    return covariance.of_likelihood(matrix, max(error, _LEAST_ERRORS[1]), np)
