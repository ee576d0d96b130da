"""Samples are folded into the box. Near a bound the fold is a parabola, so that a minimum on it is smooth."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.core.box import Box

_EASE = 0.05


class Folding(NamedTuple):
    """Folds samples into the box. It measures in half sides from 0, so a small coordinate keeps its digits."""

    unit: Array
    low: Array
    high: Array
    ease: Array

    @staticmethod
    def of(box: Box) -> "Folding":
        unit = jnp.where(box.half_width > 0, box.half_width, jnp.maximum(jnp.abs(box.lower[None]), 1))
        low, high = box.lower[None] / unit, box.upper[None] / unit
        return Folding(unit, low, high, jnp.minimum((high - low) / 4, _EASE))

    def mirrored(self, samples: Array) -> Array:
        """The samples that fold to the same points, and lie in or next to the box."""
        under, over = self.low - self.ease, self.high + self.ease
        return jnp.where(samples < under, 2 * under - samples, jnp.where(samples > over, 2 * over - samples, samples))

    def folded(self, samples: Array) -> Array:
        unit, low, high, ease = self
        under, over, samples = low - ease, high + ease, self.mirrored(samples)
        inside = jnp.where(samples < low + ease, low + (samples - under) ** 2 / (4 * ease), samples)
        return unit * jnp.where(samples > high - ease, high - (over - samples) ** 2 / (4 * ease), inside)

    def unfolded(self, points: Array) -> Array:
        unit, low, high, ease = self
        inside = jnp.clip(points / unit, low, high)
        samples = jnp.where(inside < low + ease, low - ease + jnp.sqrt(4 * ease * (inside - low)), inside)
        return jnp.where(inside > high - ease, high + ease - jnp.sqrt(4 * ease * (high - inside)), samples)
