"""What entrants' files may leave in doubt, and the options that settle it."""

import shlex
from collections.abc import Mapping, Sequence

CHOICES = {
    "runs_in": ("columns", "rows"),
    "constrained": ("yes", "no"),
    "first_record": ("yes", "no"),
    "last_record": ("count", "value"),
    "numbering": ("cec", "skip-f2"),
}

Answers = Mapping[tuple[str, str], str]
"""The user's answers, by option and folder. The folder "" stands for the rest."""


def in_doubt(about: object, doubt: str, option: str, names: Sequence[str], choices: Sequence[str] = ()) -> ValueError:
    """An error that names the option to pass for the folders with these `names`, or for all if there are none."""
    flag, name = f"--{option.replace('_', '-')}", f"{names[0]}=" if names else ""
    remedy = " or ".join(shlex.join([flag, name + choice]) for choice in choices or CHOICES[option])
    likewise = f", and likewise for {', '.join(names[1:])}" if names[1:] else ""
    return ValueError(f"{about}: {doubt}: pass {remedy}{likewise}")
