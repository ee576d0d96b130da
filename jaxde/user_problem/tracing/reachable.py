"""The Python values that a function can read: through its closure, its globals and the attributes of those."""

import collections
import contextlib
import dataclasses
import functools
import inspect
import itertools
import sys
import sysconfig
import types
import weakref
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_MOST_VALUES, _DEEPEST = 10_000, 6
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def is_table(value: Any) -> bool:
    """Whether it is something like a pandas Series, which NumPy takes for an array and JAX does not."""
    return hasattr(type(value), "__array__") and not isinstance(value, np.ndarray | np.generic | jax.Array)


def reachable(**roots: Any) -> Iterator[tuple[str, Any]]:
    """Each with a name that the user would know, the nearest first."""
    waiting = collections.deque(roots.items())
    seen: dict[int, Any] = {}  # which holds on to them, so that no id is used twice
    while waiting and len(seen) < _MOST_VALUES:
        name, value = waiting.popleft()
        if id(value) not in seen:
            seen[id(value)] = value
            yield name, value
            waiting.extend(itertools.islice(_members(name, value), _MOST_VALUES))


def _is_users(module: Any) -> bool:
    """Whether it is of the user's own making, rather than installed."""
    file = getattr(module, "__file__", None)
    return not file.startswith(_LIBRARIES) if file else getattr(module, "__name__", "") not in sys.stdlib_module_names


def _names_in(code: types.CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if inspect.iscode(constant) for name in _names_in(constant))
    return [*code.co_names, *inner]


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, types.FunctionType):
        for variable, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not bound yet
                yield variable, cell.cell_contents
        yield from (("a default argument", default) for default in value.__defaults__ or ())
        if not value.__code__.co_filename.startswith(_LIBRARIES):
            yield from (
                (used, value.__globals__[used]) for used in _names_in(value.__code__) if used in value.__globals__
            )
    elif isinstance(value, types.MethodType):
        yield from (("self", value.__self__), (name, value.__func__))
    elif isinstance(value, functools.partial):
        yield from ((name, value.func), (f"{name}.args", value.args), *value.keywords.items())
    elif isinstance(value, dict | list | tuple):
        items = list(value.items()) if isinstance(value, dict) else enumerate(value)
        yield from ((f"{name}[{key!r}]", item) for key, item in items)
    elif isinstance(value, types.ModuleType | type):
        if _is_users(inspect.getmodule(value)):
            yield from ((f"{name}.{field}", item) for field, item in list(vars(value).items()) if field[:2] != "__")
            yield from ((name, vars(value)[field]) for field in ["__call__"] if field in vars(value))
            yield from ((name, base) for base in getattr(value, "__bases__", ()))
    elif is_table(value):
        yield from ((f"{name}[{column!r}]", value[column]) for column in getattr(value, "columns", ()))
    elif not isinstance(value, jax.Array) and hasattr(value, "__dict__"):
        yield from ((f"{name}.{field}", item) for field, item in list(vars(value).items()))
        yield name, type(value)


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
    """Whether a function or an object that these lead to holds something else than when it was last looked at."""
    edited = False
    for _, value in reachable(roots=roots):
        if _has_own_state(value):
            mark, contents = _mark(value), hash(_contents(value, _DEEPEST))
            edited |= mark.contents not in (None, contents)
            mark.contents = contents
    return edited


def _has_own_state(value: Any) -> bool:
    """What cannot be watched by a weak reference counts as part of whatever holds it."""
    is_data = isinstance(value, jax.Array | np.ndarray | types.MethodType) or is_table(value)
    return bool(type(value).__weakrefoffset__) and not is_data


def _contents(value: Any, depth: int) -> Hashable:
    members = itertools.islice(_members("", value), _MOST_VALUES if depth else 0)
    return tuple(_summary(member, depth - 1) for _, member in members)


def _summary(value: Any, depth: int) -> Hashable:
    if isinstance(value, int | float | complex | str | np.generic | None):
        return repr(value)
    if isinstance(value, np.ndarray) or is_table(value):
        return zlib.crc32(np.asarray(value).tobytes())
    return _mark(value).serial if isinstance(value, jax.Array) or _has_own_state(value) else _contents(value, depth)
