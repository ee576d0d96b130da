"""Reading what a function of several objectives returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.constrained import Constrained
from jaxde.core.layout import Layout
from jaxde.core.residuals import Residuals
from jaxde.core.value import Value
from jaxde.inputs.bounds import is_numbers
from jaxde.objective.values import as_columns, describe, is_bare_failure, plain_numbers, read_value

MOST_OBJECTIVES = 16


class ObjectivesReader:
    """Reads values as `read_value` does, and remembers how their objectives were arranged."""

    layout: Layout | None = None
    """The layout of the objectives, once the function has returned any."""

    def __call__(self, returned: Any, count: int | None = None, xp: Any = jnp) -> Value:
        given = returned if isinstance(returned, Constrained) else Constrained(returned)
        leading = () if count is None else (count,)
        if xp is np and is_bare_failure(given.f):
            return read_value(np.full(count or 1, np.nan), count, xp)
        tree = _with_arrays(given.f, count, xp)
        objectives = as_columns("fun's value", tree, leading, xp, "[weight, cost]")
        if not 2 <= (width := objectives.shape[-1]) <= MOST_OBJECTIVES:
            advice = "For one, call minimize" if width < 2 else "For the misfits of a fit, minimize their Residuals"
            raise ValueError(
                f"fun returned {describe(given.f)}: pareto takes 2 to {MOST_OBJECTIVES} objectives. {advice}"
            )
        objectives = objectives.astype(jnp.promote_types(objectives.dtype, jnp.float32))
        self._remember(tree, len(leading))
        with np.errstate(invalid="ignore"):
            summary = xp.mean(xp.arcsinh(objectives), axis=-1)  # which cannot overflow
        return read_value(given._replace(f=summary), count, xp)._replace(objectives=objectives)

    def _remember(self, tree: Any, leading: int) -> None:
        leaves, structure = jax.tree.flatten(tree)
        layout = Layout(structure, tuple(np.shape(leaf)[leading:] for leaf in leaves), ())
        if self.layout not in (None, layout):
            raise ValueError(
                f"fun returned {describe(tree)} after other objectives: keep to one form, or return NaN to fail"
            )
        self.layout = layout


def _with_arrays(objectives: Any, count: int | None, xp: Any) -> Any:
    """A list or tuple of numbers is one vector, and `Residuals` are one objective."""
    if count is not None and type(objectives) is list:
        raise TypeError(
            "fun returned a list, which may be of points or of objectives: stack it, with a row for each point"
        )

    def is_leaf(node: Any) -> bool:
        return isinstance(node, Residuals | Constrained) or is_numbers(node)

    def array(node: Any) -> Any:
        if isinstance(node, Constrained):
            raise TypeError("fun returned a Constrained among its objectives: put them all inside one Constrained")
        if isinstance(node, Residuals):
            return read_value(node, count, xp).f
        return xp.asarray(jax.tree.map(plain_numbers, node)) if type(node) in (list, tuple) else node

    if count is not None and type(objectives) is tuple and all(np.ndim(each) == 1 for each in objectives):
        return np.stack([plain_numbers(each) for each in objectives], axis=1)
    return jax.tree.map(array, objectives, is_leaf=is_leaf)
