"""Knowing the user's code again in another process, for checkpoints and studies alike.

Python's bytecode survives a change of JAX, and what JAX lowers a function to survives a change of Python.
So both are kept, and each is compared only under the version that made it.
"""

import collections
import dis
import functools
import hashlib
import inspect
import os
import re
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxde.checkpoints.digests import Encoder, digest, hashed
from jaxde.core.files import is_installed
from jaxde.core.lowering import constants_in
from jaxde.objective.trace import Trace

_ACCEPTING = "JAXDE_ACCEPT_EDIT"
_NOT_THE_USERS = sys.stdlib_module_names | {"jaxde", "jaxde_kernels"}


class Edit(NamedTuple):
    where: str
    token: str
    """Stands for this very edit, so that accepting it lets no later one through."""

    @property
    def remedy(self) -> str:
        return f"If the edit changes no result, go on by setting {_ACCEPTING}={self.token} in the environment."


class UserCode:
    """Digests of some functions or classes, of all the user's code that they name, and of the data that this reads."""

    def __init__(self, **roots: Any) -> None:
        self._roots, self._parts = roots, _Reader(roots).parts
        self._lowering: dict[str, Any] = {}
        self._is_settled = False

    def note_lowering(self, trace: Trace) -> None:
        """Add what the root `fun` lowers to, and the arrays that it closes over."""
        summary, arrays = trace.code.summary, digest([trace, list(constants_in(trace.code.jaxpr))])
        self._lowering = {"jax": jax.__version__, "lowered": summary.structure, "data": summary.numbers + arrays}
        self._is_settled = summary.digest is not None and not summary.calls_out

    def as_stored(self) -> dict[str, Any]:
        """What has changed since it was first read is left out: a counter or a log is the function's state."""
        now = _Reader(self._roots).parts
        self._parts = {name: part for name, part in self._parts.items() if now.get(name) == part}
        return {"python": _python(), "parts": self._parts} | self._lowering

    def lowers_as(self, stored: dict[str, Any]) -> bool:
        """Whether JAX vouches that `fun` computes what it did, however it is written."""
        return self._is_settled and self._lowering.items() <= stored.items()

    def edit_since(self, stored: dict[str, Any]) -> Edit | None:
        """Find the edit since the stored digests. None if there is none, it is accepted, or nothing was stored."""
        before = stored["parts"] if (has_bytecode := stored.get("python") == _python()) else {}
        changed = {name: part for name, part in self._parts.items() if before.get(name, part) != part}
        if has_bytecode and not changed:  # the rest was found to be state
            self._parts = {name: part for name, part in self._parts.items() if name in before}
        if self.lowers_as(stored):
            changed = {name: part for name, part in changed.items() if name.startswith("algorithm")}
        elif self._lowering and "lowered" in stored and stored["jax"] == self._lowering["jax"]:
            # Another device or library lowers the same code to another structure, so that counts only as a last resort.
            is_telling = stored["lowered"] == self._lowering["lowered"] or not has_bytecode
            if is_telling and not changed and stored["data"] != self._lowering["data"]:
                changed = {"fun": self._lowering["data"]}
        token = hashlib.sha256(repr(sorted(changed.values())).encode()).hexdigest()[:8]
        if not changed or token in os.environ.get(_ACCEPTING, "").split(","):
            return None
        return Edit(", ".join(list(dict.fromkeys(re.sub(r"#\d+", "", name) for name in changed))[:3]), token)


def _python() -> str:
    return f"{sys.implementation.cache_tag}.{sys.flags.optimize}"


def _is_users(item: Any) -> bool:
    """Whether a function, class or module is from the user's own files, or from none."""
    if isinstance(item, types.FunctionType):
        names = item.__globals__
    elif isinstance(item, type):
        names = getattr(sys.modules.get(item.__module__), "__dict__", {})
    elif isinstance(item, types.ModuleType):
        names = vars(item)
    else:
        return False
    package = str(names.get("__name__")).partition(".")[0]
    return package == "__main__" or not (package in _NOT_THE_USERS or is_installed(names.get("__file__") or ""))


class _Reader(Encoder):
    """Makes a part of each function's code and of each variable that it reads, named by the way that leads there."""

    def __init__(self, roots: dict[str, Any]) -> None:
        super().__init__()
        self.parts: dict[str, str] = {}
        self._waiting: collections.deque[tuple[str, Any]] = collections.deque()
        for name, item in roots.items():
            self._add(name, item)
        while self._waiting:
            path, owner = self._waiting.popleft()
            for name, item in _contents(owner):
                self._add(f"{path} > {name}" if name else path, item)

    def _add(self, path: str, item: Any) -> None:
        self._path, self._found, self._held = path, 0, item
        self.parts[path] = hashed([self.encode(item)]).hex()[:12]

    def _parts(self, item: Any) -> list[Any]:
        if isinstance(item, types.CodeType):
            steps = [(each.opname, each.argval) for each in dis.get_instructions(item)]
            return [self.encode(steps), item.co_exceptiontable]
        if isinstance(item, types.MethodType):
            self._held = item.__self__ if item is self._held else self._held
            return [self.encode(item.__func__), self.encode(item.__self__)]
        # An object that a variable holds is taken apart, so that a counter in it does not hide its other attributes.
        is_taken_apart = item is self._held and _is_users(type(item)) and _has_only_attributes(item)
        if is_taken_apart or _is_users(item) and not isinstance(item, types.ModuleType):
            self._found += 1
            self._waiting.append((name := f"{self._path}#{self._found}", item))
            return [name.encode()]
        if isinstance(item, types.FunctionType) and not hasattr(item, "__wrapped__") and not item.__closure__:
            return [item.__name__.encode()]  # a library's, whose signature may change with its version
        return [*super()._parts(item), *([self.encode(type(item))] if _is_users(type(item)) else [])]


def _has_only_attributes(item: Any) -> bool:
    return hasattr(item, "__dict__") and not isinstance(item, collections.abc.Collection)


def _contents(owner: Any) -> Iterator[tuple[str, Any]]:
    """The parts of one of the user's functions, classes or objects, by name. Its own code has none."""
    if isinstance(owner, types.FunctionType):
        yield from _read_by(owner)
    elif isinstance(owner, type):
        members = {name: it for name, it in vars(owner).items() if _is_code(it) or not name.startswith("_")}
        yield "", (sorted(members), [base for base in owner.__bases__ if _is_users(base)])
        yield from ((name, _function_in(member)) for name, member in members.items())
    else:
        yield "", type(owner)
        yield from vars(owner).items()


def _function_in(member: Any) -> Any:
    if isinstance(member, property | functools.cached_property):
        return member.fget if isinstance(member, property) else member.func
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member


def _is_code(member: Any) -> bool:
    return callable(function := _function_in(member)) and _is_users(inspect.unwrap(function))


def _read_by(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    yield "", function.__code__
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    steps = list(_steps_in(function.__code__))
    variables = {step.argval: function.__globals__.get(step.argval) for step in steps if step.opname == "LOAD_GLOBAL"}
    variables |= {step.argval: sys.modules.get(step.argval) for step in steps if step.opname == "IMPORT_NAME"}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        variables[name] = None if cell == types.CellType() else cell.cell_contents
    attributes = dict.fromkeys(step.argval for step in steps if step.opcode in dis.hasname)
    waiting, modules = collections.deque(variables.items()), set[int]()
    while waiting:
        name, item = waiting.popleft()
        if not isinstance(item, types.ModuleType):
            yield name, item
        elif _is_users(item) and id(item) not in modules:
            modules.add(id(item))
            waiting += [(f"{name}.{each}", vars(item)[each]) for each in attributes if each in vars(item)]


def _steps_in(code: types.CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield from _steps_in(step.argval) if isinstance(step.argval, types.CodeType) else [step]
