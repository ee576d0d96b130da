"""A mistake as one line."""

import sysconfig
import traceback
from pathlib import Path

_LIBRARIES = (str(Path(__file__).parents[1]), "<", *(sysconfig.get_path(n) for n in ("stdlib", "purelib")))


def one_line(error: BaseException) -> str:
    """The error's message, after the place in the user's own code where it arose, if it did."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}"
    message = next((line for line in str(error).splitlines() if line.strip()), type(error).__name__)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    if own:
        return f"{own[-1].filename}, line {own[-1].lineno}: {type(error).__name__}: {message}"
    return message
