"""Refusing a function that computes something else each time that it is traced."""

import collections
import hashlib
import pickle
import random
from collections.abc import Callable

import jax
import numpy as np

from jaxde.core.context import inside_transformation
from jaxde.core.lowering import constants_in, host_array
from jaxde.core.pytree import PyTree, is_traced
from jaxde.objective.trace import Trace

_MOST_REMEMBERED = 1000
_passed: collections.deque[tuple[bytes, str]] = collections.deque(maxlen=_MOST_REMEMBERED)


def _content_of(trace: Trace) -> tuple[bytes, str]:
    """A digest of a trace's code and arrays but for its lone integers, and one of its code with those."""
    total = hashlib.sha256(trace.code.summary.data.encode())
    for array in (*trace.arrays, *constants_in(trace.code.jaxpr)):
        total.update(b"traced" if is_traced(array) else host_array(array).tobytes())
    return total.digest(), trace.code.summary.numbers


def check(first: Trace, trace_again: Callable[[], Trace], evaluate: Callable[[Trace], PyTree]) -> None:
    """Trace it again, unless an earlier call had this very trace, which a random function would not repeat."""
    if (content := _content_of(first)) in _passed:
        return
    before, second = _generators(), trace_again()
    if content == (other := _content_of(second)):
        _passed.append(content)
        return
    # Another integer may be another seed, or only a label. The values tell which, where they can be had.
    is_alike = content[0] == other[0] and _generators() == before
    if not (is_alike and (inside_transformation() or _bytes(evaluate(first)) == _bytes(evaluate(second)))):
        raise ValueError(
            "fun computes something else each time that it is traced, as it would if it drew from np.random, and a "
            "search would fit just one draw. For noise, pass stochastic=True and draw from fun's key with jax.random. "
            "For one fixed draw, make it outside fun"
        )


def _generators() -> bytes:
    """The states of NumPy's and Python's own."""
    return pickle.dumps((np.random.get_state(), random.getstate()))


def _bytes(values: PyTree) -> list[bytes]:
    return [leaf.tobytes() for leaf in jax.tree.leaves(values)]
