"""Making sure that a trace is of the function as it is now, and that a second one would be the same."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import jax

from jaxde.core.checks import warn
from jaxde.user_problem.tracing.reachable import was_edited
from jaxde.user_problem.tracing.trace import Trace

_RANDOM = (
    "fun computes something else each time that it is traced, as it would if it drew from np.random. One draw is "
    "compiled in, and serves for the whole search. For fresh noise, pass stochastic=True and draw from fun's key."
)
_STALE = (
    "something that fun reads has changed since JAX cached a jit or a loop inside it, which went on using the old "
    "value. JAX's caches were cleared, so that fun is up to date. To spare that, pass what changes as an argument."
)

# It is part of the key of every cache of traces, so under a new value nothing is found there.
_occasion = jax.make_user_context(0)
_occasions = itertools.count(1)
_found_fresh: set[str] = set()


def checked(trace_now: Callable[[], Trace], first: Trace, *sources: Any) -> Trace:
    """`first`, unless part of it came from a cache and is out of date. `sources` are `fun` and its `args`.

    Going past the caches takes time, and memory that JAX never gives back. So it is for code that is new, and
    for code that can reach something that was edited.
    """
    outline = first.code.outline
    is_suspect = outline.has_foreign_parts and (was_edited(*sources) or outline.structure not in _found_fresh)

    def again() -> Trace:
        with _occasion(next(_occasions)) if is_suspect else contextlib.nullcontext():
            return trace_now()

    second = again()
    if second.agrees_with(first):
        _found_fresh.add(outline.structure)
        return first
    if not is_suspect or not again().agrees_with(second):
        warn(_RANDOM)
        return first
    jax.clear_caches()
    warn(_STALE)
    return trace_now()
