"""Reading what an objective returns: with JAX while it is traced, and with NumPy, which is quicker, on the host."""

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.core.constrained import Constrained
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.residuals import Residuals, real_parts
from jaxde.core.value import Form, Value

Reader = Callable[..., Value]
"""Turns what a function returns into a value, with the arguments of `read_value`."""


def is_array_or_float(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, jax.Array | float)


def is_real(value: Any) -> bool:
    return isinstance(value, int) or (is_array_or_float(value) and not jnp.iscomplexobj(value))


def describe(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"a {value.dtype} array of shape {value.shape}"
    return repr(jax.tree.map(lambda leaf: describe(leaf) if hasattr(leaf, "shape") else leaf, value))


def plain_numbers(leaf: Any) -> Any:
    """`leaf` with NaN for what is masked, which `np.asarray` would uncover, and floats for ints of any size."""
    if isinstance(leaf, np.ma.MaskedArray) and leaf.dtype.kind in "biuf":
        return np.where(leaf.mask, np.nan, leaf.data)[()] if np.ma.is_masked(leaf) else leaf.data[()]
    if type(leaf) is int:
        return float(leaf) if abs(leaf) <= sys.float_info.max else math.inf if leaf > 0 else -math.inf
    return leaf


def _floats(leaf: Any, xp: Any, takes_booleans: bool = False) -> Any:
    """An array of floats, or None if `leaf` is not real numbers. NumPy's are float64."""
    leaf = np.asarray(plain_numbers(leaf)) if xp is np else plain_numbers(leaf)
    if not is_real(leaf) or jnp.result_type(leaf).kind == "b" and not takes_booleans:
        return None
    array = xp.asarray(leaf)
    return array if xp is jnp and jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def as_columns(name: str, tree: PyTree, leading: tuple[int, ...], xp: Any, example: str = "x - limit") -> Any:
    """All numbers of a tree, side by side along a last axis."""
    arrays = [_floats(leaf, xp) for leaf in jax.tree.leaves(tree)]
    # A test such as `x < 1` would be read the wrong way round, as True is a violation of 1.
    if any(array is None for array in arrays):
        raise TypeError(f"{name} is {describe(tree)}: it must hold real numbers, such as {example}")
    if any(array.shape[: len(leading)] != leading for array in arrays):
        raise ValueError(f"{name} is {describe(tree)}: it must have a first axis for the {leading[0]} points")
    rows = [array.reshape(*leading, array.size // math.prod(leading)) for array in arrays]
    return xp.concatenate(rows, axis=-1) if rows else xp.zeros((*leading, 0), np.float32)


def _number(f: Any, leading: tuple[int, ...], xp: Any) -> Any:
    is_list = xp is np and isinstance(f, list | tuple) and all(np.isscalar(plain_numbers(each)) for each in f)
    array = None if isinstance(f, list | tuple) and not is_list else _floats(_listed(f) if is_list else f, xp, True)
    if array is not None and array.size == math.prod(leading) and (array.size == 1 or array.shape[:1] == leading):
        return array.reshape(leading)
    wanted = f"{leading[0]} real numbers for {leading[0]} points" if leading else "one real number for one point"
    hint = ". For several objectives, call jaxde.pareto" * (sum(map(np.size, jax.tree.leaves(f))) > math.prod(leading))
    hint += ". If the second is only to be reported, pass has_aux=True" * (type(f) is tuple and len(f) == 2)
    raise (TypeError if xp is jnp and not leading else ValueError)(
        f"fun returned {describe(f)}: it must return {wanted}, "
        f"or jaxde.Residuals of an array, or a jaxde.Constrained whose f is either{hint}"
    )


def _listed(numbers: Sequence[Any]) -> np.ndarray:
    return np.asarray(list(map(plain_numbers, numbers)))


def _tolerances(given: PyTree, eq: Any, xp: Any) -> Any:
    """Read `eq_tol`: one number, or one for each equality, or either of those for each point."""
    leaves = jax.tree.leaves(given)
    is_per_point = eq.ndim > 1 and bool(leaves) and all(np.ndim(leaf) > 1 and len(leaf) == len(eq) for leaf in leaves)
    is_per_point |= eq.ndim > 1 and sum(map(np.size, leaves)) == eq.size > eq.shape[-1]
    tolerances = as_columns("Constrained's eq_tol", given, eq.shape[:1] if is_per_point else (), xp, "1e-6")
    is_negative = any(np.any(~(np.asarray(leaf) >= 0)) for leaf in leaves if not is_traced(leaf))
    if is_negative or tolerances.shape[-1] not in (1, eq.shape[-1]):
        raise ValueError(f"eq_tol is {describe(given)}: pass a number from 0 up, or one for each equality")
    return xp.broadcast_to(tolerances, eq.shape)


def read_value(returned: Any, count: int | None = None, xp: Any = jnp) -> Value:
    """The value at one point, or at `count` that are stacked along a first axis."""
    if isinstance(returned, Value):
        return returned
    given, leading = returned if isinstance(returned, Constrained) else None, () if count is None else (count,)
    f, residuals = returned if given is None else given.f, None
    if isinstance(f, Residuals):
        residuals = as_columns("Residuals' r", real_parts(f.r), leading, xp, "model(x) - data")
        if not residuals.size:
            raise ValueError(f"Residuals' r is {describe(f.r)}: it must hold at least one number")
        residuals = residuals.astype(jnp.promote_types(residuals.dtype, jnp.float32))
        with np.errstate(over="ignore"):
            f = xp.sum(residuals**2, axis=-1)
    if given is None:
        nothing = xp.zeros((*leading, 0), np.float32)
        return Value(_number(f, leading, xp), nothing, nothing, nothing, residuals)
    ineq, eq = (as_columns(f"Constrained's {name}", getattr(given, name), leading, xp) for name in ("ineq", "eq"))
    return Value(_number(f, leading, xp), ineq, eq, _tolerances(given.eq_tol, eq, xp), residuals)


def is_bare_failure(returned: Any) -> bool:
    """Whether a return is a lone NaN, infinity or masked number, which fails a point of any form."""
    if isinstance(returned, np.ma.MaskedArray):
        return returned.ndim == 0 and np.ma.is_masked(returned)
    return isinstance(returned, float | np.floating) and not math.isfinite(returned)


def _hides_its_form(returned: Any) -> bool:
    """Whether a return fails without showing how many residuals and constraints there are."""
    if not isinstance(returned, Constrained | Residuals):
        return is_bare_failure(returned)
    parts = returned[1:] if isinstance(returned, Constrained) else returned
    has_masked_part = any(part is np.ma.masked for part in jax.tree.leaves(tuple(parts)))
    return has_masked_part or isinstance(returned[0], Residuals) and _hides_its_form(returned[0])


def read_rows(
    returns: Sequence[Any], counts: Sequence[int] | None, known: Form | None, xp: Any = np, read: Reader = read_value
) -> tuple[Any, Form | None]:
    """Read what several calls returned, for one point each or for `counts` of them.

    Returns a row for each point, as in `Value.as_rows`, and the form that all share with what is `known`.
    The form is None for as long as nothing but bare failures has been seen.
    """
    if counts is None and known == Form() and all(type(each) in (float, np.float64, np.float32) for each in returns):
        return np.array(returns, float)[:, None], known
    blocks, forms = [], [] if known is None else [known]
    for returned, count in zip(returns, counts or itertools.repeat(None), strict=False):
        is_hidden = _hides_its_form(returned)
        value = read_value(np.full(count or 1, np.nan), count, xp) if is_hidden else read(returned, count, xp)
        blocks.append(value.as_rows(xp.result_type(*jax.tree.leaves(value)), xp).reshape(count or 1, -1))
        is_telling = value.form != Form() or xp is jnp and not is_bare_failure(returned)
        if (is_telling or xp is np and np.isfinite(value.f).any()) and value.form not in forms:
            forms.append(value.form)
    if len(forms) > 1:
        told = (", ".join(f"{count} {name}" for name, count in form._asdict().items()) for form in forms[:2])
        raise ValueError(f"fun returned {' and then '.join(told)}: keep to one form, or return NaN to fail")
    width = forms[0].width if forms else 1
    return xp.concatenate([xp.broadcast_to(rows, (len(rows), width)) for rows in blocks]), forms[0] if forms else None


def value_and_aux(returned: Any) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or isinstance(returned, Constrained | Residuals) or len(returned) != 2:
        raise TypeError(f"has_aux=True, but fun returned {describe(returned)}: it must return a pair, (value, aux)")
    return returned[0], returned[1]


def read_value_beside_aux(returned: Any) -> Value:
    return read_value(value_and_aux(returned)[0])


def read_aux(returned: Any) -> Any:
    aux = value_and_aux(returned)[1]
    if not all(isinstance(leaf, int | complex) or is_array_or_float(leaf) for leaf in jax.tree.leaves(aux)):
        raise TypeError(f"has_aux=True, but fun's aux is {describe(aux)}: it must be a pytree of arrays")
    return aux
