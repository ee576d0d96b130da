"""Checks of plain arguments, with errors that name the argument, the value and the remedy."""

import contextlib
import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.core.files import is_within
from jaxde.core.pytree import is_traced

LARGEST_COUNT = 2**31 - 1
LONGEST_RUN = LARGEST_COUNT - 2**24
"""The budget of a run that has only a time limit. It leaves room for a batch beyond it."""


def _plain_number(name: str, value: Any, wanted: str) -> Any:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but it shapes the program: pass {wanted}, static under jax.jit")
    number = np.asarray(value).item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name}={value!r} is not a number: pass {wanted}")
    return number


def whole_number(name: str, value: Any, least: int = 1, most: int = LARGEST_COUNT) -> int:
    """`value` as an int. A float such as 1e5 will do."""
    wanted = f"a whole number from {least:,} to {most:,}"
    number = _plain_number(name, value, wanted)
    if not least <= number <= most or number != int(number):
        raise ValueError(f"{name}={value!r} is not allowed: pass {wanted}")
    return int(number)


def optional_count(name: str, value: Any, most: int = LARGEST_COUNT) -> int | None:
    return None if value is None else whole_number(name, value, most=most)


def number_within(name: str, value: Any, least: float, most: float) -> float:
    """`value` as a float."""
    wanted = f"a number from {least:g} to {most:g}"
    number = _plain_number(name, value, wanted)
    if not least <= number <= most:
        raise ValueError(f"{name}={value!r} is not allowed: pass {wanted}")
    return float(number)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """`value`, if it is among `choices`. The error suggests the nearest."""
    known = list(choices)
    if value in known:
        return str(value)
    nearest = difflib.get_close_matches(str(value).lower(), known, n=1, cutoff=0.4)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    raise ValueError(f"{name}={value!r} is unknown: {hint}The choices are {', '.join(known)}")


def check_args(args: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args is a {type(args).__name__}: pass a tuple, such as args=(data,)")


def warn(message: str) -> None:
    """A warning that points to the user's call."""
    passed = Path(__file__).parents[1], Path(jax.__file__).parent, contextlib.__file__
    frame, depth = inspect.currentframe(), 1
    while frame is not None and is_within(frame.f_code.co_filename, *passed):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)
