"""The Python values that a function can read: through its closure, its globals and the attributes of those."""

import collections
import contextlib
import dataclasses
import functools
import gc
import inspect
import itertools
import sys
import types
import weakref
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxde.core.files import is_installed, is_within
from jaxde.objective.tracing.listing import OWN_CODE

_MOST_VALUES, _DEEPEST = 10_000, 8
_SCALARS = (int, float, complex, str, bytes, np.generic, type(None))


def is_table(value: Any) -> bool:
    """Whether it is something like a pandas Series, which NumPy takes for an array and JAX does not."""
    return hasattr(type(value), "__array__") and not isinstance(value, np.ndarray | np.generic | jax.Array)


def reachable(**roots: Any) -> Iterator[tuple[str, Any]]:
    """Yield each value with a name that the user would know, the nearest first, up to `_MOST_VALUES` of them."""
    waiting = collections.deque(roots.items())
    seen: dict[int, Any] = {}  # which holds on to them, so that no id is used twice
    while waiting and len(seen) < _MOST_VALUES:
        name, value = waiting.popleft()
        if id(value) not in seen:
            seen[id(value)] = value
            yield name, value
            waiting.extend(pair for pair in _members(name, value) if type(pair[1]) not in _SCALARS)


@functools.cache
def _is_library(file: str) -> bool:
    return is_installed(file) or is_within(file, *OWN_CODE)


def _is_users(module: Any) -> bool:
    """Whether a module is of the user's own making, rather than installed."""
    file = getattr(module, "__file__", None)
    return not _is_library(file) if file else getattr(module, "__name__", "") not in sys.stdlib_module_names


def _names_in(code: types.CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if inspect.iscode(constant) for name in _names_in(constant))
    return [*code.co_names, *inner]


def _globals_read(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    """The globals that a function names, and the data that it names in installed modules among them."""
    names = _names_in(function.__code__)
    for name in (name for name in names if name in function.__globals__):
        value = function.__globals__[name]
        yield name, value
        if inspect.ismodule(value) and not _is_users(value):
            fields = ((f"{name}.{field}", vars(value).get(field)) for field in names)
            yield from (pair for pair in fields if not callable(pair[1]))


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, types.FunctionType):
        for variable, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not bound yet
                yield variable, cell.cell_contents
        yield from (("a default argument", default) for default in (value.__defaults__, value.__kwdefaults__))
        yield from ((f"{name}.{field}", item) for field, item in list(vars(value).items()))
        if not _is_library(value.__code__.co_filename):
            yield name, value.__code__
            yield from _globals_read(value)
    elif isinstance(value, types.MethodType):
        yield from (("self", value.__self__), (name, value.__func__))
    elif isinstance(value, functools.partial):
        yield from ((name, value.func), (f"{name}.args", value.args), *value.keywords.items())
    elif isinstance(value, dict | list | tuple):
        items = list(value.items()) if isinstance(value, dict) else enumerate(value)
        yield from ((f"{name}[{key!r}]", item) for key, item in items)
        yield from ((name, key) for key in list(value) if isinstance(value, dict))
    elif isinstance(value, types.ModuleType | type):
        if _is_users(inspect.getmodule(value)):
            members = list(vars(value).items())
            yield from ((f"{name}.{field}", item) for field, item in members if field[:2] != "__" or callable(item))
            yield from ((name, base) for base in getattr(value, "__bases__", ()))
    elif is_table(value):
        yield from ((f"{name}[{column!r}]", value[column]) for column in getattr(value, "columns", ()))
    elif not isinstance(value, jax.Array | types.FrameType):
        attributes = getattr(value, "__dict__", {})
        yield from ((f"{name}.{field}", item) for field, item in list(attributes.items()))
        yield name, type(value)
        if not type(value).__module__.startswith("jax"):  # whose objects hold its caches
            # The garbage collector knows what any object holds: slots, a deque's items, a property's getter.
            yield from ((name, item) for item in gc.get_referents(value) if item is not attributes)


@dataclasses.dataclass
class _Mark:
    serial: int
    """Unlike an id, it is never used again."""
    contents: int | None = None


_marks: dict[int, _Mark] = {}
_serials = itertools.count()


def _mark(value: Any) -> _Mark:
    if id(value) not in _marks:
        _marks[id(value)] = _Mark(next(_serials))
        weakref.finalize(value, _marks.pop, id(value), None)
    return _marks[id(value)]


def was_edited(*roots: Any) -> bool:
    """Whether a function or an object that these lead to holds something else than when it was last looked at.

    Where there is too much to look at, the answer is yes.
    """
    values = [value for _, value in reachable(roots=roots)]
    edited = len(values) >= _MOST_VALUES
    for value in filter(_has_own_state, values):
        mark, contents = _mark(value), hash(_contents(value, _DEEPEST))
        edited |= mark.contents not in (None, contents)
        mark.contents = contents
    return edited


def _has_own_state(value: Any) -> bool:
    """What cannot be watched by a weak reference counts as part of whatever holds it."""
    is_data = isinstance(value, jax.Array | np.ndarray | types.MethodType) or is_table(value)
    return bool(type(value).__weakrefoffset__) and not is_data


def _contents(value: Any, depth: int) -> Hashable:
    if not depth:
        return next(_serials)
    with contextlib.suppress(TypeError, ValueError, BufferError):
        return zlib.crc32(memoryview(value).tobytes())
    members = tuple(_summary(member, depth - 1) for _, member in _members("", value))
    # An immutable value that is written in C, such as a date, shows the collector nothing but has a hash.
    is_opaque = isinstance(value, Hashable) and not isinstance(value, tuple) and not gc.is_tracked(value)
    return members, hash(value) if is_opaque else 0


def _summary(value: Any, depth: int) -> Hashable:
    if isinstance(value, _SCALARS):
        return value if isinstance(value, str | bytes) else repr(value)
    if isinstance(value, np.ndarray) or is_table(value):
        return zlib.crc32(np.asarray(value).tobytes())
    return _mark(value).serial if isinstance(value, jax.Array) or _has_own_state(value) else _contents(value, depth)
