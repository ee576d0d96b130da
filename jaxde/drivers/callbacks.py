"""Running a program that calls back into Python.

Its text does not say what its callbacks do, and JAX lets through only the text of their errors. So an executable is
compiled with stand-ins, which call the callbacks of whoever is using it and keep their errors. That takes a private
name of JAX's. If a trial shows that it no longer works, each program is compiled for itself, and raises JAX's errors.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled, Lowered

_MOST_KEPT = 20
_FAILING_ONE_POINT = (
    "fun raised this while it ran. To fail one point and go on, return NaN for it: with diffrax, pass throw=False."
)


def _callbacks_of(lowered: Lowered) -> list[Callable[..., Any]]:
    """The list that it will be compiled with."""
    return lowered._lowering.compile_args["host_callbacks"]


class _Executable:
    """A compiled program that serves one `Caller` at a time, on any number of threads."""

    def __init__(self, lowered: Lowered, compile_: Callable[[Lowered], Compiled]) -> None:
        self.caller: Caller | None = None
        self.users = 0
        callbacks = _callbacks_of(lowered)
        callbacks[:] = [functools.partial(self._stand_in, number) for number in range(len(callbacks))]
        self.compiled = compile_(lowered)

    def _stand_in(self, number: int, *args: Any) -> Any:
        caller = self.caller
        assert caller is not None
        caller.has_called_back = True
        try:
            return caller.callbacks[number](*args)
        except BaseException as error:
            caller.error = caller.error or error
            raise


_executables: collections.OrderedDict[Hashable, list[_Executable]] = collections.OrderedDict()
_lock = threading.Lock()


class Caller:
    """Runs one function to its end, on an executable that it shares with those that have the same `key`."""

    def __init__(
        self, lowered: Lowered, lower: Callable[[], Lowered], compile_: Callable[[Lowered], Compiled], key: Hashable
    ) -> None:
        """`lower` lowers it again, for when all executables are busy with others."""
        self.callbacks, self.has_called_back = list(_callbacks_of(lowered)), False
        self.error: BaseException | None = None
        self._key, self._compile_another = key, lambda: _Executable(lower(), compile_)
        with self._executable(lambda: _Executable(lowered, compile_)) as executable:
            self.out_info, self.memory_analysis = executable.compiled.out_info, executable.compiled.memory_analysis

    @contextlib.contextmanager
    def _executable(self, make: Callable[[], _Executable]) -> Iterator[_Executable]:
        with _lock:
            alike = _executables[self._key] = _executables.pop(self._key, [])
            if len(_executables) > _MOST_KEPT:
                _executables.popitem(last=False)
            if free := next((each for each in alike if each.caller in (self, None)), None):
                free.caller, free.users = self, free.users + 1
        if free is None:
            free = make()
            free.caller, free.users = self, 1
            alike.append(free)
        yield free
        # Not after an error, as the program may then still be running, and calling back.
        with _lock:
            free.users -= 1
            free.caller = self if free.users else None

    def __call__(self, *inputs: Any) -> Any:
        with self._executable(self._compile_another) as executable:
            try:
                return jax.block_until_ready(executable.compiled(*inputs))
            except (RuntimeError, ValueError) as failure:  # which end the program
                error = self.error or failure
        if error is self.error and _FAILING_ONE_POINT not in getattr(error, "__notes__", ()):
            error.add_note(_FAILING_ONE_POINT)
        raise error from error.__cause__


@functools.cache
def can_be_exchanged() -> bool:
    """Whether an executable that was compiled for one callback can be made to call another."""

    def lower(number: int) -> Lowered:
        like = jax.ShapeDtypeStruct((), np.int32)
        return jax.jit(lambda: jax.pure_callback(lambda: np.int32(number), like)).lower()

    try:
        callers = (Caller(lower(i), functools.partial(lower, i), Lowered.compile, key="trial") for i in (1, 2))
        return [int(caller()) for caller in callers] == [1, 2]
    except Exception:
        return False


def forget_executables() -> None:
    _executables.clear()
