"""Having XLA compile a stretch of work, loops and branches included, as one CPU kernel.

Otherwise every small operation is a kernel that takes 50 ns to dispatch, and a loop over rows would be hopeless.
The mark that asks for this is XLA's own and may go. Results do not depend on it, and a test says when it has gone.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

from jaxde_kernels import loops
from jaxde_kernels.lanes import varying_axes, varying_over

# What such a kernel may hold in the oldest JAX. Sorts, scatters, matrix products and library calls are among the rest.
_REDUCTIONS = frozenset("argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split())
_ALLOWED = _REDUCTIONS.union(
    """
    abs add and cbrt ceil clamp clz cos div eq erf erf_inv exp exp2 expm1 floor ge gt integer_pow is_finite le log
    log1p lt max min mul ne neg nextafter not or population_count pow rem round rsqrt shift_left shift_right_arithmetic
    shift_right_logical sign sin sqrt square sub tanh xor
    bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice
    gather iota pad reshape rev select_n slice split squeeze stack tile transpose unstack
    cond custom_jvp_call custom_vmap_call jit optimization_barrier platform_index pvary scan stop_gradient while
    xla_metadata_value
    """.split()
)
_LIBRARY_REDUCTION = 4096  # XLA hands a reduction of this many floats to a library
_LARGEST_MATRIX = 2**15


def in_cpu_kernels(work: Callable[..., Any], *inputs: Any) -> Any:
    """`work(*inputs)` with primitives in their looping form, in as few kernels as can be. It has no derivative.

    Under `vmap`, `work` is traced again with the batched primitives. So it must be pure, and close over no array.
    """

    @custom_vmap
    def alone(*inputs: Any) -> Any:
        axes = varying_axes(inputs)
        inputs = varying_over(axes, inputs)
        with loops.looping(axes):
            jaxpr, types = jax.make_jaxpr(_traced_once(work), return_shape=True)(*inputs)
        return jax.tree.unflatten(jax.tree.structure(types), _outlined(jaxpr, *jax.tree.leaves(inputs)))

    @alone.def_vmap
    def batched(size: int, is_batched: list[Any], *inputs: Any) -> tuple[Any, Any]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, is_batched))
        with loops.looping(None):
            results = jax.vmap(_traced_once(work), axes, axis_size=size)(*inputs)
        return results, jax.tree.map(lambda _: True, results)

    return alone(*lax.stop_gradient(inputs))


_traced_once = functools.cache(jax.jit)


def _fits(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    inputs: list[Any] = [atom.aval for atom in equation.invars]
    if name in _REDUCTIONS:
        return inputs[0].size < _LIBRARY_REDUCTION or not jnp.issubdtype(inputs[0].dtype, jnp.floating)
    if name == "dot_general":  # only a row times a matrix
        return inputs[0].shape[:-1] in ((), (1,)) and inputs[1].ndim == 2 and inputs[1].size <= _LARGEST_MATRIX
    return name in _ALLOWED and all(map(_all_fit, jaxprs_in_params(equation.params)))


@functools.lru_cache(maxsize=1024)
def _all_fit(jaxpr: Jaxpr) -> bool:
    return all(map(_fits, jaxpr.eqns))


def _outlined(closed: ClosedJaxpr, *inputs: Any) -> list[Any]:
    """Carry out a traced function, with each stretch of equations that fit in a kernel as one marked call."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    stretches = [(fits, list(equations)) for fits, equations in itertools.groupby(jaxpr.eqns, _fits)]
    for number, (fits, equations) in enumerate(stretches, 1):
        if not fits:
            _carry_out(equations, values, _around_kernels)
            continue
        later = _variables([jaxpr.outvars, *(each.invars for _, rest in stretches[number:] for each in rest)])
        given = {name: values[name] for name in _variables([each.invars for each in equations]) if name in values}
        made = [name for each in equations for name in each.outvars if name in later]
        values.update(zip(made, _as_one_kernel(equations, given, made), strict=True))
    return _read(values, jaxpr.outvars)


def _as_one_kernel(equations: list[JaxprEqn], given: dict[Any, Any], made: list[Any]) -> list[Any]:
    passed = [name for name in given if name.aval.size]

    def kernel(*inputs: Any) -> list[Any]:
        values = {name: jnp.zeros_like(given[name]) for name in given if not name.aval.size}
        values.update(zip(passed, inputs, strict=True))
        _carry_out(equations, values, _bound)
        return _read(values, made)

    # JAX 0.10 aborts on a marked call that does not use one of its inputs. So this one passes all of them on to another
    # call, and none is empty or can be seen to be a constant, as XLA would put its value in its place.
    inputs = loops.barrier(_read(given, passed))
    return loops.apart(functools.partial(loops.apart, kernel), *inputs, xla_cpu_small_call="true")


def _around_kernels(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    """An equation that does not fit may be a call, a branch or a loop, with parts that do."""
    params = equation.params
    match equation.primitive.name:
        case "jit":
            return _outlined(params["jaxpr"], *inputs)
        case "cond" if not params.get("branches_platforms"):
            return lax.switch(inputs[0], [functools.partial(_outlined, way) for way in params["branches"]], *inputs[1:])
        case "while" if (
            not params["cond_jaxpr"].out_avals[0].shape
        ):  # after `vmap`, each row may have its own condition
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            goes_on = jaxpr_as_fun(params["cond_jaxpr"])
            return lax.while_loop(
                lambda carry: goes_on(*inputs[:first], *carry)[0],
                lambda carry: _outlined(params["body_jaxpr"], *inputs[first:second], *carry),
                inputs[second:],
            )
    return _bound(equation, inputs)


def _bound(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _carry_out(equations: list[JaxprEqn], values: dict[Any, Any], apply: Callable[..., Sequence[Any]]) -> None:
    for equation in equations:
        values.update(zip(equation.outvars, apply(equation, _read(values, equation.invars)), strict=True))


def _read(values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def _variables(lists: list[Sequence[Any]]) -> dict[Any, None]:
    """The variables among these atoms, in order and each once."""
    return dict.fromkeys(atom for atoms in lists for atom in atoms if not isinstance(atom, Literal))
