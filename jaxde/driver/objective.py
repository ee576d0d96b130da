"""The user's function: what is traced in it, how it is batched, and what it may return."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxde.core.pytree import PyTree, is_traced, pytree, static
from jaxde.driver.values import Value, is_array_or_float, read_value
from jaxde_kernels.lanes import map_in_chunks

_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True)
class _Constant:
    """A leaf that is compiled in. Programs are reused where the identities are equal."""

    value: Any = dataclasses.field(compare=False)
    identity: Any

    @staticmethod
    def of(value: Any) -> "_Constant":
        try:
            hash(value)
        except TypeError:
            return _Constant(value, object())  # it may have changed since the last call
        return _Constant(value, (type(value), value))


@pytree
class Objective:
    """`fun` and its `args`, split into arrays that are traced and constants that are compiled in."""

    arrays: list[Any]
    constants: tuple[_Constant | None, ...] = static()
    tree: Any = static()

    @staticmethod
    def of(fun: Callable[..., Any], args: Any) -> "Objective":
        if not callable(fun):
            raise TypeError(f"fun={fun!r} is not callable: pass a function of one point")
        if not isinstance(args, tuple | list):
            raise TypeError(f"args is a {type(args).__name__}: pass a tuple, such as args=(data,)")
        leaves, tree = jax.tree.flatten((fun, tuple(args)))
        constants = tuple(None if is_array_or_float(leaf) else _Constant.of(leaf) for leaf in leaves)
        return Objective([leaf for leaf in leaves if is_array_or_float(leaf)], constants, tree)

    def __call__(self, x: PyTree, key: Array | None = None) -> Value:
        arrays = iter(self.arrays)
        fun, args = self.tree.unflatten(next(arrays) if c is None else c.value for c in self.constants)
        try:
            return read_value(fun(x, *args) if key is None else fun(x, key, *args))
        except (*_NEEDS_CONCRETE_VALUES, TypeError, ValueError) as error:
            if not _wants_concrete_values(error):
                raise
            raise TypeError(
                f"JAX cannot trace fun ({type(error).__name__}): write it with jax.numpy, wrap it in "
                "jax.pure_callback(..., vmap_method='sequential'), or drive jaxde.Solver with ask and tell"
            ) from error

    def with_closure_hoisted(self, x: PyTree, key: Any) -> "Objective":
        """With any tracers that `fun` closes over among its arrays, where a derivative rule can see them."""
        traced = jax.make_jaxpr(evaluate)(self, x, key)
        if not is_traced(traced.consts):
            return self
        program = traced.jaxpr

        def replay(x: PyTree, *rest: Any) -> Any:
            *key, closure, arrays = rest
            return Value(*jax.core.eval_jaxpr(program, closure, *arrays, *jax.tree.leaves(x), *key))

        return Objective.of(replay, (list(traced.consts), self.arrays))

    def on_batch(self, xs: PyTree, keys: Array | None = None, chunk_size: int | None = None) -> Value:
        """The value at each point along the first axis, taking at most `chunk_size` at once."""
        return map_in_chunks(partial(evaluate, self), xs, keys, most=chunk_size)


# Under `jit`, `fun` is traced once, for its value's shape and for the search alike.
evaluate = jax.jit(Objective.__call__)


def _wants_concrete_values(error: BaseException | None) -> bool:
    """Whether `error` comes from treating a tracer as a NumPy array, as libraries may wrap JAX's error."""
    while error is not None:
        if isinstance(error, _NEEDS_CONCRETE_VALUES) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False
