"""A mistake as one line."""

import traceback
from pathlib import Path

from jaxde.core.files import is_installed, is_within


def _is_users(file: str) -> bool:
    return not (file.startswith("<") or is_installed(file) or is_within(file, Path(__file__).parents[1]))


def one_line(error: BaseException) -> str:
    """The error's message, after the place in the user's own code where it arose, if it did."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}"
    message = next((line for line in str(error).splitlines() if line.strip()), type(error).__name__)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if _is_users(frame.filename)]
    if own:
        return f"{own[-1].filename}, line {own[-1].lineno}: {type(error).__name__}: {message}"
    return message
