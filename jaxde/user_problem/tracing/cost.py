"""Roughly what one evaluation costs, from its trace."""

import math
from collections.abc import Iterable

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxde.user_problem.tracing.listing import is_callback, opened

_LOOPS = ("while", "scan")
_LEAST_OF_A_STEP = 32


def operations(equations: Iterable[JaxprEqn]) -> float:
    """On single numbers. Infinite with a loop or a callback, which may take any time."""
    return sum(map(_of_one, equations))


def _of_one(equation: JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    if name in _LOOPS or any(is_callback(*param) for param in params.items()):
        return math.inf
    if inner := list(jaxprs_in_params(params)):
        return sum(operations(opened(jaxpr)[0].eqns) for jaxpr in inner)
    shapes = [getattr(each.aval, "shape", ()) for each in (*equation.invars, *equation.outvars)]
    sizes = [math.prod(shape) for shape in shapes]
    if name == "dot_general":
        summed_axes = params["dimension_numbers"][0][0]
        return sizes[-1] * math.prod(shapes[0][axis] for axis in summed_axes) + _LEAST_OF_A_STEP
    if name == "conv_general_dilated":
        return sizes[-1] * sizes[1] / shapes[1][params["dimension_numbers"].rhs_spec[0]]
    return max([*sizes, _LEAST_OF_A_STEP])
