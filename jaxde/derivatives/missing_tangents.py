"""Tangents that do not exist. Using one is an error or gives NaN; leaving it unused does no harm."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_missing_p = Primitive("jaxde_missing_derivative")
_undefined_p = Primitive("jaxde_undefined_derivative")


def missing(why: str, cause: Array, tree: Any) -> Any:
    """Tangents for `tree` that raise an error if used. `cause` is a scalar that depends on every input tangent."""

    def tangent(leaf: Array) -> Any:
        is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return _missing_p.bind(cause, why=why, like=jax.typeof(leaf)) if is_float else zero_from_primal(leaf, True)

    return jax.tree.map(tangent, tree)


def undefined_if(flag: Array, cause: Array, tangent: Array) -> Array:
    """`tangent`, but NaN where `flag` is true. `cause` is as in `missing`.

    Multiplying by NaN would not do: in reverse mode it would also reach the derivatives of the other outputs.
    """
    tangent = jnp.where(flag, cause.astype(tangent.dtype), tangent)  # so that NaN gets back to every input
    return _undefined_p.bind(tangent, jnp.broadcast_to(flag, tangent.shape), keeps_zeros=False)


def _refuse(*_: Any, why: str, like: Any) -> NoReturn:
    raise NotImplementedError(f"minimize has no derivative {why}. If none is wanted, use jax.lax.stop_gradient")


def _missing_transpose(cotangent: Any, _: Any, **params: Any) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(**params)


def _missing_batch(args: Any, axes: Any, *, why: str, like: Any) -> tuple[Array, int]:
    stacked = like.update(shape=(args[0].shape[axes[0]], *like.shape))
    return _missing_p.bind(args[0], why=why, like=stacked), 0


_missing_p.def_impl(_refuse)
_missing_p.def_abstract_eval(lambda _, *, why, like: like)
mlir.register_lowering(_missing_p, _refuse)
ad.primitive_transposes[_missing_p] = _missing_transpose
batching.primitive_batchers[_missing_p] = _missing_batch


def _nan_where(tangent: Array, flag: Array, *, keeps_zeros: bool) -> Array:
    return jnp.where(flag & (tangent != 0) if keeps_zeros else flag, jnp.nan, tangent)


def _nan_transpose(cotangent: Any, _: Any, flag: Array, *, keeps_zeros: bool) -> list[Array | None]:
    return [None if isinstance(cotangent, ad.Zero) else _undefined_p.bind(cotangent, flag, keeps_zeros=True), None]


def _nan_batch(args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    count = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    stacked = (
        jnp.broadcast_to(arg, (count, *arg.shape)) if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args, axes, strict=True)
    )
    return _undefined_p.bind(*stacked, **params), 0


_undefined_p.def_impl(_nan_where)
_undefined_p.def_abstract_eval(lambda tangent, _, **params: tangent)
mlir.register_lowering(_undefined_p, mlir.lower_fun(_nan_where, multiple_results=False))
ad.defjvp(_undefined_p, lambda change, _, flag, **params: _undefined_p.bind(change, flag, **params), None)
ad.primitive_transposes[_undefined_p] = _nan_transpose
batching.primitive_batchers[_undefined_p] = _nan_batch
