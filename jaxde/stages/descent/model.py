"""What turns slopes into a direction. Steps are in half sides of the box, so that the user's units drop out."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.stages.stage import Task


class Site(NamedTuple):
    """A point at which the slopes are known."""

    parts: Array
    """As in `Value.parts`."""
    slopes: Array
    """A row for each part, which is 0 where it is not known."""
    tolerances: Array
    move: Array
    """From the last site; 0 at the first."""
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
    """Of the merit, along the direction."""


class Model(abc.ABC):
    @abc.abstractmethod
    def init(self, task: Task) -> Any: ...

    @abc.abstractmethod
    def aim(self, memory: Any, site: Site, reach: Array | float) -> Aim:
        """`reach` is the length of the first step."""

    @abc.abstractmethod
    def rise(self, memory: Any, parts: Array, start: Array, tolerances: Array) -> Array:
        """How much higher the merit is at each row of `parts` than at `start`."""

    @abc.abstractmethod
    def rounding(self, memory: Any, parts: Array) -> Array:
        """The least change of the merit that means anything."""


def length_of(vectors: Array) -> Array:
    """Along the last axis, with no square that could overflow or vanish."""
    largest = jnp.max(jnp.abs(vectors), axis=-1, keepdims=True)
    return largest[..., 0] * jnp.sqrt(jnp.sum((vectors / jnp.where(largest > 0, largest, 1)) ** 2, axis=-1))


def or_one(size: Array) -> Array:
    """A size that can be divided by."""
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)
