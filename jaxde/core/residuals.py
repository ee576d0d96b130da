"""What the objective of a fit returns."""

from typing import Any, NamedTuple


class Residuals(NamedTuple):
    """The sum of the squares of `r`, an array or a pytree of them, in a form that lets descents use its structure."""

    r: Any
