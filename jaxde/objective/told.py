"""Reading the values and derivatives that a user tells a solver."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.constrained import Constrained
from jaxde.core.layout import Layout
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.residuals import Residuals
from jaxde.core.value import Form, Value
from jaxde.inputs.bounds import is_numbers
from jaxde.objective.values import describe, plain_numbers, read_rows, read_value
from jaxde_kernels.linear import product


def read_told(values: Any, like: Any, count: int) -> Value:
    """The values at this many points: stacked along a first axis, or a list with an entry for each.

    Unless they are traced, they come in NumPy's float64.
    """
    xp: Any = jnp if is_traced(values) else np
    try:
        if isinstance(values, Constrained | Residuals) or not isinstance(values, list | tuple):
            return read_value(_with_arrays(values, like, count, xp), count, xp)
        if len(values) != count:
            raise ValueError(f"there are {len(values)}")
        rows, form = read_rows(values, None, None, xp)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"values holds {describe(values)[:200]}: pass {count} real numbers along the first axis, one for each "
            f"point that ask returned, those outside the mask too ({error})"
        ) from error
    form = form or (Form() if like is None else jax.eval_shape(read_value, like).form)
    return form.read(xp.broadcast_to(rows, (count, form.width)))


def _with_arrays(values: Any, like: Any, count: int, xp: Any) -> Any:
    """Lists of numbers are arrays. Lists of arrays are rows of one too, where the example has one array."""

    def arrays(told: PyTree, example: PyTree = None) -> PyTree:
        told = jax.tree.map(plain_numbers, told)
        if told is not None and jax.tree_util.all_leaves([example]):
            return xp.asarray(told)
        return jax.tree.map(xp.asarray, told, is_leaf=is_numbers)

    if not isinstance(values, Constrained):
        return Residuals(arrays(values.r)) if isinstance(values, Residuals) else arrays(values, 0)
    example, eq_tol = like if isinstance(like, Constrained) else Constrained(0), values.eq_tol
    if sum(map(np.size, jax.tree.leaves(eq_tol))) != sum(map(np.size, jax.tree.leaves(example.eq_tol))):
        eq_tol = jax.tree.map(lambda leaf: leaf.reshape(count, -1), arrays(eq_tol, example.eq_tol))
    f = _with_arrays(values.f, None, count, xp)
    return Constrained(f, arrays(values.ineq, example.ineq), arrays(values.eq, example.eq), eq_tol)


def read_jacobians(derivatives: Any, values: Value, layout: Layout) -> Array:
    """Turn what `jax.vmap(jax.jacobian(fun))` gives into a matrix for each point, with a row for each part."""
    leaves = jax.tree.leaves(derivatives[:3] if isinstance(derivatives, Constrained) else derivatives)
    count, form, sizes = len(values.f), values.form, list(map(math.prod, layout.shapes))
    rows = (form.residuals or 1) + form.constraints
    is_stacked = all(np.shape(leaf)[:1] == (count,) for leaf in leaves) and len(leaves) % len(sizes) == 0
    if not is_stacked or sum(map(np.size, leaves)) != count * rows * layout.dim:
        raise ValueError(f"derivatives holds {describe(derivatives)}: pass what jax.vmap(jax.jacobian(fun))(xs) gives")
    blocks = [jnp.reshape(leaf, (count, -1, sizes[i % len(sizes)])) for i, leaf in enumerate(leaves)]
    matrices = jnp.block([blocks[i : i + len(sizes)] for i in range(0, len(blocks), len(sizes))])
    if values.residuals is None:
        return matrices
    of_residuals, of_constraints = jnp.split(matrices, [form.residuals], axis=1)
    gradients = 2 * jax.vmap(product)(jnp.asarray(values.residuals), of_residuals)
    return jnp.concatenate([gradients[:, None], of_constraints, of_residuals], axis=1)
