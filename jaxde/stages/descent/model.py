"""What turns slopes into a direction. Steps are in half sides of the box, so that the user's units drop out."""

import abc
from typing import Any, NamedTuple

from jax import Array

from jaxde.stages.spec import ProblemSpec


class Site(NamedTuple):
    """A point at which the slopes are known."""

    parts: Array
    """The value and its constraints or residuals, as in `Value.parts`."""
    jacobian: Array
    """A row for each part, which is 0 where it is not known."""
    tolerances: Array
    move: Array
    """The step from the last site, which is 0 at the first."""
    below: Array
    """The longest steps that stay in the box, from 0 down."""
    above: Array
    grain: Array
    """The step that rounding can hide."""
    scale: Array
    """A step that would be a large change to each variable."""


class Aim(NamedTuple):
    memory: Any
    direction: Array
    slope: Array
    """The slope of the merit along the direction."""


class Model(abc.ABC):
    @abc.abstractmethod
    def init(self, spec: ProblemSpec) -> Any: ...

    @abc.abstractmethod
    def aim(self, memory: Any, site: Site, reach: Array | float) -> Aim:
        """Choose the next direction. `reach` is the length of the first step."""

    @abc.abstractmethod
    def rise(self, memory: Any, parts: Array, start: Array, tolerances: Array) -> Array:
        """How much higher the merit is at each row of `parts` than at `start`."""

    @abc.abstractmethod
    def rounding(self, memory: Any, parts: Array) -> Array:
        """The least change of the merit that means anything."""
