"""Measures the values' roughness in the last lanes of a descent's first batch, where it has only its start to try."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.stages.descent import roughness
from jaxde.stages.descent.probes import changes_at_probes
from jaxde.stages.stage import EvaluatedBatch, StepContext


class Gauge(NamedTuple):
    origin: Array
    parts: Array
    """The value and the constraints at `origin`, and then at the points that `roughness` asks for."""
    told: Array
    """How many rows of `parts` are known. A narrow batch takes several rounds over them."""
    error: Array
    """The relative error that the descent's probes allow for."""

    @staticmethod
    def unread(context: StepContext) -> "Gauge":
        spec = context.spec
        parts = jnp.zeros((1 + roughness.POINTS, 1 + spec.constraints), spec.value_type)
        return Gauge(context.best_x, parts, jnp.int32(0), jnp.array(jnp.finfo(spec.dtype).eps))

    def for_descent_from(self, start: Array, context: StepContext) -> "Gauge":
        """Measure at `start` if there is no reading yet. A descent from the best point tries shorter probes."""
        is_read = (self.told == len(self.parts)) & jnp.all(jnp.isfinite(self.parts[0]))
        lowered = roughness.lowered(self.error)
        takes_up = jnp.all(start == context.best_x) & (lowered < self.error)
        error = jnp.where(takes_up, lowered, self._measured(context))
        return Gauge(start, self.parts, jnp.where(is_read, self.told, 0), jnp.where(is_read, error, self.error))

    def first_lane(self, context: StepContext) -> Array:
        """Where its points begin in the batch that is due. That is past the end once it needs no more."""
        return jnp.maximum(context.lanes - (len(self.parts) - self.told), 0)

    def among(self, points: Array, context: StepContext) -> Array:
        rows = self.told + context.lane_numbers - self.first_lane(context)
        own = jnp.where(rows[:, None] > 0, roughness.gauge_points(self.origin, rows - 1, context), self.origin[None])
        return jnp.where(rows[:, None] >= self.told, own, points)

    def after(self, told: EvaluatedBatch, context: StepContext) -> "Gauge":
        first, readings = self.first_lane(context), told.values.parts[:, : self.parts.shape[1]].astype(self.parts.dtype)
        parts = told.collected(self.parts, self.told - first, readings, context.lane_numbers >= first)
        read = self._replace(parts=parts, told=self.told + jnp.maximum(told.live - first, 0))
        has_ended = (told.live > first) & (read.told == len(self.parts))
        return read._replace(error=jnp.where(has_ended, read._measured(context), self.error))

    def _measured(self, context: StepContext) -> Array:
        return roughness.measured(changes_at_probes(self.parts[1:], self.parts[0]), self.parts[0], context)
