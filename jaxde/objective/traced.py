"""The user's function as it is now: what is traced in it, how it is batched, and what is said if that fails."""

import contextlib
import dataclasses
import gc
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.context import explicit_mesh, inside_transformation, off_mesh, unguarded
from jaxde.core.layout import Layout
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import PyTree, is_traced, pytree, static
from jaxde.core.value import Value
from jaxde.inputs.region import Region
from jaxde.objective import arguments, differentiation, repeatability
from jaxde.objective.fresh import new_context, tracing_in
from jaxde.objective.trace import Trace
from jaxde.objective.values import is_array_or_float, read_value
from jaxde_kernels.chunks import map_in_chunks
from jaxde_kernels.lanes import varying_axes, varying_over

_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_TRIVIAL, _COSTLY = 1000, 50_000  # operations on single numbers
_AS_AN_INDEX = "Integer variables reach fun as floats: index with one as in jnp.asarray(table)[x[0].astype(int)]"
_CHANGED_IN_PLACE = (
    "fun reads a 64-bit NumPy array that was changed in place, and JAX still uses its old values: "
    "pass it through args, or replace it by a copy"
)


@pytree
class Objective:
    """The arrays and floats in `fun` and `args`, and a trace of `fun` that takes them, a point and a key."""

    arrays: list[Any]
    value: Trace
    layout: Layout = static()
    has_keys: bool = static()
    """Whether `fun` takes a key for its noise."""
    jacobian: Trace | None = None
    chunk_size: int | None = static(default=None)
    """The most points to evaluate at once."""
    varies_over: frozenset[Any] = static(default=frozenset())
    """The axes of a caller's `shard_map` along which a point may differ. A trace fixes them."""
    jacobian_cost: int = static(default=0)
    """The evaluations that a point with its derivatives counts as."""

    @staticmethod
    def of(
        fun: Callable[..., Any],
        args: Any,
        region: Region,
        beside: PyTree,
        *,
        has_keys: bool = False,
        is_spread: bool = False,
        read: Callable[[Any], Any] = read_value,
    ) -> "Objective":
        """Trace `fun`. `beside` is all else that the points depend on, and `read` interprets what `fun` returns.

        `is_spread` is whether the runs are to be spread over devices.
        """
        if isinstance(fun, OnHost):
            raise TypeError(
                "an on_host function cannot be traced: call minimize outside jit, vmap and grad, or use tell"
            )
        if not callable(fun):
            raise TypeError(f"fun={fun!r} is not callable: pass a function of one point")
        stays = inside_transformation() and (not is_spread or bool(jax.sharding.get_abstract_mesh().manual_axes))

        def trace_for(axes: frozenset[Any]) -> Trace:
            example = partial(_example_call, region.layout, has_keys, axes)
            return _fresh_trace(call, arrays, example, (region.space, beside), stays)

        errors = []
        for reading in arguments.readings(tuple(args)):
            arguments.check_leaves(fun, reading)
            arguments.refuse_refs(fun, reading)
            arrays, call = _split(fun, reading, read)
            try:
                value = trace_for(frozenset())
                break
            except Exception as error:
                errors.append(error)
        else:
            raise _explained(errors[-1], has_integers=region.space.integer is not None)
        arguments.refuse_refs(value.arrays)
        axes = varying_axes((arrays, value, region.space, beside))
        value = trace_for(axes) if axes else value
        if not arguments.check_closure(value):
            del value
            jax.clear_caches()  # which is mostly what holds the old copy
            gc.collect()
            if not arguments.check_closure(value := trace_for(axes)):
                raise ValueError(_CHANGED_IN_PLACE)
        objective = Objective(arrays, value, region.layout, has_keys, varies_over=axes)

        def at_some_point(trace: Trace) -> PyTree:
            with unguarded():
                return jax.device_get(dataclasses.replace(objective, value=trace).on_rows(region.space.fixed_sample(1)))

        repeatability.check(value, partial(trace_for, axes), at_some_point)
        return dataclasses.replace(objective, value=dataclasses.replace(value, arrays=_own_copies(value.arrays)))

    def with_jacobian(self, modes: list[differentiation.Mode]) -> "Objective":
        """Add derivatives in the first of these modes that works. They are traced too, to show any custom rule."""
        point, errors = _example_call(self.layout, False, self.varies_over)[0], []
        for mode in modes:
            try:
                function, context = (self.arrays, self.value), self.value.code.context
                jacobian = Trace.of(partial(mode.differentiated, self.layout), function, point, context)
            except differentiation.NOT_DIFFERENTIABLE as error:
                errors.append(error)
            else:
                return dataclasses.replace(self, jacobian=jacobian, jacobian_cost=mode.cost)
        raise TypeError(
            f"refine=True needs jax.grad or jax.jvp of fun, and both fail: {errors[0]} Leave refine out."
        ) from errors[0]

    @property
    def like(self) -> Value:
        """The shapes of a value, with residuals only if a Jacobian would include theirs."""
        like = self.value.code.returns
        return like.plain() if self.jacobian and self.jacobian.code.returns[1].shape[0] == 1 else like

    def tracing(self) -> contextlib.AbstractContextManager[None]:
        """The context in which to batch or differentiate it, as JAX traces its custom rules only then."""
        return tracing_in(self.value.code.context)

    def known_by_its_lowering(self) -> "Objective":
        """Drop the digest, which omits derivatives, so that a program that differentiates `fun` is traced anew."""
        code = dataclasses.replace(self.value.code, summary=dataclasses.replace(self.value.code.summary, digest=None))
        return dataclasses.replace(self, value=dataclasses.replace(self.value, code=code))

    @property
    def calls_host(self) -> bool:
        """Whether the function may have a callback."""
        return any(trace.code.summary.calls_out for trace in (self.value, self.jacobian) if trace)

    @property
    def uses_devices(self) -> bool:
        """Whether the function shards its own work, which leaves no devices to spread the runs over."""
        return self.value.code.summary.uses_devices

    @property
    def is_trivial(self) -> bool:
        """Whether an idle lane costs a CPU less than it would to skip it."""
        return self.value.code.summary.operations < _TRIVIAL

    @property
    def is_costly(self) -> bool:
        """Whether an idle lane costs an accelerator more than it would to pack the live ones."""
        return self.value.code.summary.operations > _COSTLY

    def __call__(self, x: Array, words: Array | None = None) -> Value:
        """The value at one flat point, given the two words of its key if it takes one."""
        key = None if words is None else jax.random.wrap_key_data(words, impl="threefry2x32")
        return self.value(self.arrays, varying_over(self.varies_over, (self.layout.unflatten(x), key)))

    def on_rows(self, x: Array, words: Array | None = None) -> Value:
        """The value at each row of `x`. Without `words`, a noisy function gets fixed keys."""
        words = np.arange(2 * len(x), dtype=np.uint32).reshape(-1, 2) if words is None else words  # type: ignore[assignment]
        with self.tracing():
            return map_in_chunks(self.__call__, x, words if self.has_keys else None, most=self.chunk_size)

    def jacobians_on_rows(self, x: Array) -> tuple[Value, Array]:
        """The values, and for each point the derivatives of its value's parts."""

        def differentiated(x: Array) -> tuple[Value, Array]:
            assert self.jacobian is not None
            return self.jacobian((self.arrays, self.value), varying_over(self.varies_over, self.layout.unflatten(x)))

        with self.tracing():
            return map_in_chunks(differentiated, x, most=self.chunk_size)


def _fresh_trace(
    call: Callable[..., Value], arrays: list[Any], example: Callable[[], PyTree], beside: PyTree, stays: bool
) -> Trace:
    """A trace runs only on the mesh that it was made on.

    So one that `stays` in the caller's program is made on that program's. Any other is made on none, unless the
    function needs one.
    """
    types, mesh = [jax.typeof(array) for array in arrays], jax.sharding.get_abstract_mesh()
    if stays:
        found = explicit_mesh(jax.typeof(leaf) for leaf in jax.tree.leaves((arrays, beside)) if is_traced(leaf))
        with jax.sharding.use_abstract_mesh(mesh if found.empty else found):
            return Trace.of(call, arrays, example(), new_context())
    if not (mesh.empty and all(kind.sharding.mesh.empty for kind in types)):
        plain = [jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in types]
        with contextlib.suppress(Exception), off_mesh():
            if not (trace := Trace.of(call, plain, example(), new_context())).code.summary.uses_devices:
                return trace
    return Trace.of(call, arrays, example(), new_context())


def _split(
    fun: Callable[..., Any], args: tuple[Any, ...], read: Callable[[Any], Any]
) -> tuple[list[Any], Callable[..., Value]]:
    """The leaves that are traced, and `fun` as a function of them."""
    leaves, tree = jax.tree.flatten((fun, args))

    def call(arrays: list[Any], point: tuple[PyTree, Array | None]) -> Value:
        given, (x, key) = iter(arrays), point
        fun, args = jax.tree.unflatten(tree, [next(given) if is_array_or_float(leaf) else leaf for leaf in leaves])
        returned = fun(x, *args) if key is None else fun(x, key, *args)
        with unguarded():
            return read(returned)

    return _own_copies([leaf for leaf in leaves if is_array_or_float(leaf)]), call


def _own_copies(arrays: list[Any]) -> list[Any]:
    """JAX remembers what it has made of a NumPy array, which the user may then change in place."""
    return [np.array(array) if isinstance(array, np.ndarray) else array for array in arrays]


def _example_call(layout: Layout, has_keys: bool, axes: frozenset[Any]) -> tuple[PyTree, Any]:
    """The types of a point, and of its key if it has one."""
    if axes:
        point = layout.tree.unflatten(map(jnp.zeros, layout.shapes, layout.dtypes))
        return varying_over(axes, (point, _any_key() if has_keys else None))
    mesh = explicit_mesh(())
    kind = partial(jax.ShapeDtypeStruct, sharding=None if mesh.empty else jax.NamedSharding(mesh, jax.P()))
    point = layout.tree.unflatten(map(kind, layout.shapes, layout.dtypes))
    return point, jax.eval_shape(_any_key) if has_keys else None


def _any_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _explained(error: Exception, has_integers: bool) -> Exception:
    """An error from tracing `fun`, with the remedy if there is a known one."""
    if _wants_concrete_values(error):
        message = (
            f"JAX cannot trace fun ({type(error).__name__}): write it with jax.numpy, or pass jaxde.on_host(fun). "
            "Under jit, wrap it in jax.pure_callback(..., vmap_method='sequential'), "
            "or drive jaxde.Solver with ask and tell"
        )
        message += f". {_AS_AN_INDEX}" if has_integers else ""
    elif has_integers and re.search(r"\bind(ex|ices).*integer|integer.*\bind(ex|ices)", str(error), re.I):
        message = f"{_AS_AN_INDEX} ({error})"
    else:
        return error
    explained = TypeError(message)
    explained.__cause__ = error
    return explained


def _wants_concrete_values(error: BaseException | None) -> bool:
    """Whether `error` comes from treating a tracer as a NumPy array, as libraries may wrap JAX's error."""
    while error is not None:
        if isinstance(error, _NEEDS_CONCRETE_VALUES) or "JAX arrays are immutable" in str(error):
            return True
        error = error.__cause__ or error.__context__
    return False
