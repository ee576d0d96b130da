"""Reading `known`: the points of an earlier search, or a pair of points and their values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.core.constrained import Constrained
from jaxde.core.fitness import Fitness
from jaxde.core.known import Known
from jaxde.core.pytree import is_traced, pytree, static
from jaxde.core.residuals import Residuals
from jaxde.engine.points import Points
from jaxde.inputs.region import Region, read_stacked_points
from jaxde.objective.told import read_told
from jaxde.stages.spec import ProblemSpec


@pytree
class KnownPoints:
    """The user's known points as rows. One that was outside the region has been moved into it, and counts as failed."""

    x: Array
    fun: Array
    violation: Array | None
    constraints: int = static()
    """How many the values had."""

    def for_search(self, spec: ProblemSpec, region: Region) -> Known:
        if spec.constraints not in (0, self.constraints):
            raise ValueError(
                f"known has values with {self.constraints} constraints, but fun has {spec.constraints}: pass points "
                "that were evaluated by this fun, or start from the best of them with x0"
            )
        xp: Any = jnp if is_traced(self) else np
        with np.errstate(over="ignore"):
            fun = self.fun.astype(spec.value_type)
            violation = xp.zeros_like(fun) if self.violation is None else self.violation.astype(spec.value_type)
        # A host function's constraints show only when it is called. Until then, an infeasible point is of no use.
        counts = xp.isfinite(fun) & (xp.isfinite(violation) if spec.constraints else violation == 0)
        fun, violation = (xp.where(counts, column, xp.full_like(fun, np.inf)) for column in (fun, violation))
        return Known.of(self.x, Fitness(fun, violation if spec.constraints else None), region.space, region.layout, xp)


def read_known(known: Any, region: Region) -> KnownPoints | None:
    """Check the user's `known`. It gives None if there is none, or if no point is in the region."""
    if known is None:
        return None
    if not isinstance(known, Points) and not (isinstance(known, tuple | list) and len(known) == 2):
        raise TypeError(
            f"known is a {type(known).__name__}: pass the points of a result made with keep_points=True, "
            "or a pair of stacked points and their values"
        )
    x = read_stacked_points("known", region, known.x if isinstance(known, Points) else known[0])
    if not len(x):
        return None
    if isinstance(known, Points):
        columns, constraints = [known.fun, known.violation], known._constraints
    else:
        *columns, constraints = _read_values(known[1], len(x))
    xp: Any = jnp if is_traced(x, columns, region.space) else np
    fun, violation = (None if each is None else xp.ravel(xp.asarray(each)) for each in columns)
    assert fun is not None
    if len(fun) != len(x):
        raise ValueError(f"known has {len(x):,} points but {len(fun):,} values: pass one value for each point")
    lower, upper = region.space.box.lower[None], region.space.box.upper[None]
    is_inside = ((x >= lower) & (x <= upper) & (~region.space.is_integer[None] | (x == xp.rint(x)))).all(axis=1)
    if xp is np:
        inside = jax.tree.map(lambda rows: rows[is_inside], KnownPoints(x, fun, violation, constraints))
        return inside if is_inside.any() else None
    x, fun = jnp.where(is_inside[:, None], x, lower), jnp.where(is_inside, fun, jnp.inf)
    return lax.stop_gradient(KnownPoints(x, fun, violation, constraints))


def _read_values(values: Any, count: int) -> tuple[Any, Any, int]:
    """The values, their violations if they have constraints, and the number of those."""
    if not isinstance(values[0] if isinstance(values, list) and values else values, Constrained | Residuals):
        numbers = values if isinstance(values, jax.Array) else (jnp if is_traced(values) else np).asarray(values)
        if not any(jnp.issubdtype(numbers.dtype, kind) for kind in (jnp.floating, jnp.integer)):
            raise TypeError(f"known has values of the type {numbers.dtype}: pass real numbers")
        return numbers, None, 0
    try:
        read = read_told(values, None, count)
    except ValueError as error:
        raise ValueError(f"known has {count:,} points, so each part of its values needs that many rows") from error
    return read.f, jnp.mean(read.excess, axis=1) if read.form.constraints else None, read.form.constraints
