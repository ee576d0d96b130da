"""What the objective of a fit returns."""

from typing import Any, NamedTuple

import jax
import numpy as np


class Residuals(NamedTuple):
    """The sum of the squares of `r`, an array or a pytree of them, in a form that lets descents use its structure.

    A complex residual counts as two: its real part and its imaginary part.
    """

    r: Any


def real_parts(residuals: Any) -> Any:
    """The same pytree, with each complex leaf as a pair of real ones."""
    return jax.tree.map(lambda leaf: (leaf.real, leaf.imag) if np.iscomplexobj(leaf) else leaf, residuals)
