"""Roughly what one evaluation costs, from its trace."""

import math
from collections.abc import Iterable

from jax import lax
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params

from jaxde.objective.tracing.listing import is_callback, opened

_LOOPS = (lax.while_p, lax.scan_p)
_FACTORISATIONS = {each for each in vars(lax.linalg).values() if isinstance(each, Primitive)}
_LEAST_OF_A_STEP, _PASSES_OF_A_FACTORISATION = 32, 4


def operations(equations: Iterable[JaxprEqn]) -> float:
    """Count operations on single numbers. Loops, callbacks, collectives and foreign kernels count as infinite."""
    return sum(map(_of_one, equations))


def _of_one(equation: JaxprEqn) -> float:
    primitive, params = equation.primitive, equation.params
    is_kernel = primitive.name.startswith(("ffi_", "pallas_", "call_exported"))
    if primitive in _LOOPS or is_kernel or equation.effects or any(is_callback(*param) for param in params.items()):
        return math.inf
    if inner := list(jaxprs_in_params(params)):
        return sum(operations(opened(jaxpr)[0].eqns) for jaxpr in inner)
    shapes = [getattr(each.aval, "shape", ()) for each in (*equation.invars, *equation.outvars)]
    sizes = [math.prod(shape) for shape in shapes]
    size = max([*sizes, _LEAST_OF_A_STEP])
    if primitive is lax.dot_general_p:
        summed_axes = params["dimension_numbers"][0][0]
        return sizes[-1] * math.prod(shapes[0][axis] for axis in summed_axes) + _LEAST_OF_A_STEP
    if primitive is lax.conv_general_dilated_p:
        return sizes[-1] * sizes[1] / shapes[1][params["dimension_numbers"].rhs_spec[0]]
    if primitive in _FACTORISATIONS:
        return _PASSES_OF_A_FACTORISATION * size * min(shapes[0][-2:])
    if primitive in (lax.sort_p, lax.fft_p):
        return size * math.log2(size)
    if primitive.name.startswith("reduce_window"):
        return sizes[-1] * math.prod(params["window_dimensions"])
    return size
