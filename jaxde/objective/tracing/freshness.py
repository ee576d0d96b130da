"""Tracing a function as it is now, although JAX caches the traces of any `jit` or loop inside it.

jaxde traces under a context of its own, so it never gets a trace that was cached before it first saw the function.
A new context leaves all earlier traces behind. That costs time, and memory that JAX never gives back, so it is taken
only when something that the function can reach has been edited.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax

from jaxde.core.checks import warn
from jaxde.core.context import full_precision
from jaxde.objective.tracing.reachable import was_edited
from jaxde.objective.tracing.trace import Trace

_RANDOM = (
    "fun computes something else each time that it is traced, as it would if it drew from np.random. One draw is "
    "compiled in, and serves for the whole search. For fresh noise, pass stochastic=True and draw from fun's key."
)
_STALE = (
    "something that fun reads has changed since JAX cached a jit or a loop inside it, which went on using the old "
    "value. JAX's caches were cleared, so that fun is up to date. To spare that, pass what changes as an argument."
)

_context = jax.make_user_context(0)  # part of the key of every cache of traces
_context_numbers = itertools.count(2)
_current = 1


def own_trace(trace_now: Callable[[], Trace]) -> Trace:
    """Trace under jaxde's own context, with matrix products at full precision."""
    with _context(_current), full_precision():
        return trace_now()


def _fresh_trace(trace_now: Callable[[], Trace]) -> Trace:
    global _current
    _current = next(_context_numbers)
    return own_trace(trace_now)


def checked(trace_now: Callable[[], Trace], first: Trace, *sources: Any) -> Trace:
    """Return `first`, or a new trace if that is out of date. `sources` are `fun` and its `args`.

    It warns if the function is random, or if the user's own calls of it would use an old value.
    """
    if not first.code.outline.has_foreign_parts:
        if not own_trace(trace_now).agrees_with(first):
            warn(_RANDOM)
        return first
    ours = _fresh_trace(trace_now) if was_edited(*sources) else first
    if trace_now().agrees_with(ours):
        return ours
    ours = _fresh_trace(trace_now)
    if not _fresh_trace(trace_now).agrees_with(ours):
        warn(_RANDOM)
        return ours
    jax.clear_caches()
    warn(_STALE)
    trace_now()  # so that the next call finds both traces cached
    return own_trace(trace_now)
