"""The 32-bit copies that JAX makes of the 64-bit NumPy arrays that a function closes over.

JAX goes on using such a copy for as long as anything holds it, even if the array has since been changed in place.
"""

import gc
import weakref
from collections.abc import Iterator

import jax
import numpy as np

from jaxde.core.lowering import constants_in
from jaxde.objective.trace import Trace


def copies_in(trace: Trace) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pair each 64-bit array with the narrowed copy that a trace has. JAX keeps a weak reference to the array."""
    constants = [each for each in (*trace.arrays, *constants_in(trace.code.jaxpr)) if not isinstance(each, jax.Array)]
    if not constants or jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return
    shapes = {np.shape(each) for each in constants}
    arrays = (each() for each in gc.get_objects() if type(each) is weakref.ReferenceType)
    for array in [each for each in arrays if type(each) is np.ndarray and each.shape in shapes]:
        if array.dtype.kind in "iufc" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            for copy in jax.make_jaxpr(lambda array=array: jax.lax.stop_gradient(array))().consts:
                if any(copy is each for each in constants):
                    yield array, np.asarray(copy)


def is_stale(array: np.ndarray, copy: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return array.astype(copy.dtype).tobytes() != copy.tobytes()
