"""Profile-likelihood intervals, for a fit's parameters or for anything that they imply."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.checks import check_args, number_within, whole_number
from jaxde.core.context import inside_transformation, unguarded
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.result import Result
from jaxde.inference import functions, rounds
from jaxde.inference.allowed import Allowed, Seen
from jaxde.inference.ends import Budgets, Ends
from jaxde.inference.fit import FAILS, is_on_host, read_fit
from jaxde.inference.interval_table import Intervals
from jaxde.inputs.keys import key_words
from jaxde.objective.values import describe

_USUAL_BUDGET = 2000


def intervals(
    fun: Callable[..., Any],
    result: Result,
    *,
    args: Sequence[Any] = (),
    of: Callable[[PyTree], PyTree] | None = None,
    level: float = 0.95,
    absolute: bool = False,
    likelihood: bool = False,
    max_evals: float | None = None,
    key: Any = 0,
    progress: bool = False,
) -> Intervals:
    """Find the least and the greatest value of each parameter, among all points of the box that the data allow.

    Those are the points whose misfit exceeds the fit's by less than chance would explain at this level. Each end is a
    global search under that constraint. It works inside `jax.jit` and `jax.vmap`, except for an `on_host` function.

    Args:
        fun: Returns `Residuals` or a negative log-likelihood, or a `Constrained` of either.
        result: What `minimize` returned for it. With `runs`, the best is used.
        args: Passed on to `fun`.
        of: A function of one point that returns a pytree of up to 2,000 numbers, such as a prediction. They get the
            intervals in place of the parameters.
        level: How likely each interval is to hold the truth.
        absolute: The residuals are already divided by the deviation of their noise. Otherwise they estimate it.
        likelihood: The plain value that `fun` returns is a negative log-likelihood.
        max_evals: The most that each end may take, by default 2,000 for each variable. Most take a fifth of that.
        key: An integer or a JAX key, for the searches.
        progress: Show a progress bar. Outside `jit` only.

    Returns:
        `lower` and `upper`, shaped like `x` or `of(x)`, and which of them the data have not set.
        If it finds a better point than the fit's, they are NaN, `found_better` is true, and `x` is that point.

    Example:
        >>> times, heights = np.arange(4.0), np.array([0.1, 0.9, 2.1, 2.9])
        >>> def misfit(p):
        ...     return jaxde.Residuals(p[0] + p[1] * times - heights)
        >>> found = jaxde.intervals(misfit, jaxde.minimize(misfit, [-5, -5], 5, max_evals=100))
        >>> print(f"{found.lower[1]:.2f} to {found.upper[1]:.2f}")
        0.72 to 1.20
    """
    check_args(args)
    if not isinstance(result, Result):
        raise TypeError(f"result is {describe(result)}: pass what minimize returned, which knows the box to search")
    if of is not None and not callable(of):
        raise TypeError(f"of={of!r} is not callable: pass a function of one point, such as a prediction")
    if progress and inside_transformation():
        raise ValueError("progress needs the host: call intervals outside jit and vmap, or leave it out")
    level, region = number_within("level", level, 0.01, 1 - 1e-12), read_fit(result, in_float64=is_on_host(fun))
    max_evals = _USUAL_BUDGET * region.layout.dim if max_evals is None else max_evals
    budgets, is_inside = Budgets.within(whole_number("max_evals", max_evals, least=20)), inside_transformation()
    prepared = functions.on_the_host if is_on_host(fun) else functions.in_jax
    with prepared(fun, args, of, region, likelihood) as (searches, threads, quantities), unguarded():
        x, space = functions.constant((region.x0[0], region.space)) if is_inside else (region.x0[0], region.space)
        allowed = searches.allowed(x, space, level, bool(absolute))
        if not is_traced(allowed) and not _is_sound(allowed):
            raise ValueError(FAILS)
        search, ends = searches.search(budgets, allowed), _start(allowed.fit, key_words(key))
        if is_inside:
            ends = rounds.in_callers_program(search, ends, budgets)
        else:
            ends = rounds.from_python(search, ends, budgets, threads, progress)
        off_bounds, beyond = (searches.seen(allowed, x) for x in _near_ends(ends, allowed))
        found = _summary(ends, allowed, off_bounds, beyond, region.layout, quantities, level)
        return jax.tree.map(np.asarray, found) if is_on_host(fun) else found


_start = jax.jit(Ends.at_fit)


@jax.jit
def _near_ends(ends: Ends, allowed: Allowed) -> tuple[Array, Array]:
    return ends.off_bounds(allowed), ends.beyond(allowed)


@jax.jit
def _is_sound(allowed: Allowed) -> Array:
    return jnp.isfinite(allowed.least) & jnp.all(jnp.isfinite(allowed.fit.quantities))


@partial(jax.jit, static_argnames="level")
def _summary(
    ends: Ends, allowed: Allowed, off_bounds: Seen, beyond: Seen, layout: Layout, of: Layout | None, level: float
) -> Intervals:
    at_fit, is_better, shaped = allowed.fit.quantities[:-1], ends.found_better(allowed), of or layout
    points, is_sound = ends.seen.x[:-1].reshape(2, len(at_fit), -1), ~is_better & _is_sound(allowed)
    values = ends.values[:-1].reshape(2, -1) if of else jnp.diagonal(points, axis1=1, axis2=2)
    at_box = ends.ran_into_box(allowed, off_bounds, of is None).reshape(2, -1) & is_sound
    at_failures = ~jnp.isfinite(beyond.quantities[:-1, -1]).reshape(2, -1) & ~at_box & is_sound
    is_settled = ~(ends.needs_local | ends.needs_global)[:-1].reshape(2, -1) & is_sound
    return Intervals(
        value=shaped.unflatten(at_fit if of else allowed.fit.x),
        lower=shaped.unflatten(jnp.where(is_sound, values[0], jnp.nan)),
        upper=shaped.unflatten(jnp.where(is_sound, values[1], jnp.nan)),
        lower_at_box=shaped.unflatten_flags(at_box[0]),
        upper_at_box=shaped.unflatten_flags(at_box[1]),
        lower_at_failures=shaped.unflatten_flags(at_failures[0]),
        upper_at_failures=shaped.unflatten_flags(at_failures[1]),
        lower_settled=shaped.unflatten_flags(is_settled[0]),
        upper_settled=shaped.unflatten_flags(is_settled[1]),
        found_better=is_better,
        x=layout.unflatten(jnp.where(is_better, ends.seen.x[-1], allowed.fit.x)),
        points=layout.unflatten(points),
        limit=allowed.least + allowed.room,
        nfev=jnp.sum(ends.nfev),
        level=level,
        _of_parameters=of is None,
    )
