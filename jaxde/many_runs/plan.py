"""What a search's program is built for, where that is learnt only by running."""

from typing import NamedTuple


class Form(NamedTuple):
    """How many of each come with a value."""

    inequalities: int = 0
    equalities: int = 0
    residuals: int = 0


class Plan(NamedTuple):
    expected: int | None = None
    """The evaluations that there is time for, under `max_time`."""
    form: Form = Form()
    """Of a host function's values."""


class Replan(Exception):
    """The runs keep their records, and begin anew under a plan with these changes."""

    def __init__(self, **changes: int | Form) -> None:
        super().__init__()
        self.changes = changes
