"""Results that need no search."""

import numpy as np

import jaxde
from jaxde.inputs.region import read_region


def ended_at(x, lower, upper, **marks):
    """A successful result with this point."""
    layout, space, _, (point,) = read_region(lower, upper, x0=x, **marks)
    zero, yes = np.zeros(()), np.ones((), bool)
    return jaxde.Result(layout.unflatten(point), zero, zero, yes, 1, 0, 1, yes, {}, space)
