"""Letting one compiled program serve functions that differ only in their callbacks."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

_FAILING_ONE_POINT = (
    "fun raised this while it ran. To fail one point and go on, return NaN for it: with diffrax, pass throw=False."
)


class Relay:
    """A program calls it, and it calls the callbacks of whichever call has borrowed it."""

    def __init__(self) -> None:
        self.targets: list[Callable[..., Any]] = []
        self.error: BaseException | None = None

    def stand_ins(self, first: int) -> Iterator[Callable[..., Any]]:
        return (functools.partial(self._call, number) for number in itertools.count(first))

    def _call(self, number: int, *args: Any) -> Any:
        try:
            return self.targets[number](*args)
        except BaseException as error:
            self.error = self.error or error
            raise


_idle: list[Relay] = []


@contextlib.contextmanager
def borrowed(targets: list[Callable[..., Any]]) -> Iterator[Relay]:
    """Programs that use it must have finished by the end. A callback's error comes out as it was raised."""
    try:
        relay = _idle.pop()
    except IndexError:
        relay = Relay()
    relay.targets, relay.error = targets, None
    try:
        yield relay
    except (RuntimeError, ValueError):  # all that JAX lets through is the error's text, in one of these
        if relay.error is None:
            raise
        relay.error.add_note(_FAILING_ONE_POINT)
        raise relay.error from relay.error.__cause__
    finally:
        relay.error = None
        _idle.append(relay)
