"""A finished fit, and the checks that its function is one whose value says how likely a point is."""

import dataclasses
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.box import Box
from jaxde.core.context import inside_transformation, unguarded
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import is_traced
from jaxde.core.result import Result
from jaxde.core.space import Space
from jaxde.core.value import Form
from jaxde.inputs.bounds import as_array
from jaxde.inputs.region import Region, read_point

_SPREADS = 1000
FAILS = "the function fails at the fit's point: pass the one that was fitted, and the same args"


def is_on_host(fun: Any) -> TypeGuard[OnHost]:
    return isinstance(fun, OnHost) and not inside_transformation()


def read_fit(fit: Any, in_float64: bool) -> Region:
    """The best point of a `Result` in its space, or a bare point in one that has no bounds. The point is `x0`."""
    result = fit.best() if isinstance(fit, Result) else None
    if result is not None and np.ndim(result.fun):
        raise ValueError(f"the result holds {np.size(result.fun)} fits: take one at a time, as by jax.vmap")
    if result is not None and not is_traced(result.success) and not result.success:
        raise ValueError(f"the fit found no feasible point with a value ({result.message}): mend that first")
    x = fit if result is None else result.x
    with unguarded():
        layout, _, _, x0 = read_point(x)
        if in_float64:
            layout = dataclasses.replace(layout, dtypes=(np.dtype(float),) * len(layout.dtypes))
            x0 = layout.flatten([as_array("x", leaf) for leaf in layout.tree.flatten_up_to(x)], (1,), np)
        far = np.full(layout.dim, np.inf)
        space = Space(Box(-far, far)) if result is None else result._space  # type: ignore[arg-type]
        xp: Any = jnp if is_traced(space, x0) else np
        space, x0 = jax.tree.map(lambda leaf: xp.asarray(leaf).astype(layout.dtype), (space, x0))
        if space.home is not None:  # its bounds may stand for infinity
            with np.errstate(over="ignore"):
                reach = _SPREADS * (space.home.upper - space.home.lower)
            box = Box(xp.maximum(space.box.lower, x0[0] - reach), xp.minimum(space.box.upper, x0[0] + reach))
            space = dataclasses.replace(space, box=box, home=None)
        if result is not None and is_traced(result.success):  # what follows from a failed fit is NaN
            x0 = jnp.where(result.success, x0, jnp.nan)
    return Region(layout, space, space.box, x0)


def check_kind(form: Form, likelihood: bool) -> None:
    if form.residuals and likelihood:
        raise ValueError(
            "likelihood=True is for a plain value, but fun returns Residuals: leave it out, "
            "and pass absolute=True if they are divided by the deviation of their noise"
        )
    if not (form.residuals or likelihood):
        raise ValueError(
            "fun returns a plain value, which does not say how large the noise is: return jaxde.Residuals for a sum "
            "of squares, or pass likelihood=True if it is a negative log-likelihood"
        )
