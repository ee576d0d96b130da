"""How good a point is."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.pytree import pytree
from jaxde_kernels.masked import take
from jaxde_kernels.sorting import masked_argsort

# Small enough that a generation's gains add up without overflowing.
_GAIN_UNIT = 2.0**-16


@jax.custom_jvp
def _least(values: Array, mask: Array) -> Array:
    return jnp.min(jnp.where(mask, values, jnp.inf))


@_least.defjvp
def _least_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    """The derivative of the first least value alone. That of `min` would mix in ties, and any other entry's NaN."""
    values, mask = primals
    first = lax.argmin(jnp.where(mask, values, jnp.inf), 0, jnp.int32)
    return _least(values, mask), jnp.where(mask[first], tangents[0][first], 0)


@pytree
class Fitness:
    """Ranked by violation, then by value, and never NaN. Without constraints the violation is None.

    A failed evaluation is +inf in both. But if only its value failed, its violation takes the value's place:
    it still ranks after every success, and the constraints can lead a search that has had none.
    """

    f: Array
    violation: Array | None = None

    @staticmethod
    def of(f: Array, violation: Array | None) -> "Fitness":
        if violation is None:
            return Fitness(jnp.where(jnp.isfinite(f), f, jnp.inf))
        lead = jnp.where(jnp.isfinite(violation), violation, jnp.inf)
        sound = jnp.isfinite(f) & jnp.isfinite(violation)
        return Fitness(jnp.where(sound, f, lead), jnp.where(sound, violation, jnp.inf))

    def map(self, change: Any) -> "Fitness":
        return jax.tree.map(change, self)

    def at(self, indices: Array) -> "Fitness":
        return self.map(lambda column: take(column, indices))

    @property
    def failed(self) -> Array:
        return (self.f if self.violation is None else self.violation) == jnp.inf

    @property
    def is_blank(self) -> Array:
        """Whether the evaluation failed and left no constraint values to guide a search either."""
        return self.f == jnp.inf

    def shown(self, xp: Any) -> tuple[Array, Array]:
        """The value and the violation as a result has them: both inf where the evaluation failed."""
        if self.violation is None:
            return self.f, xp.where(self.failed, self.f, xp.zeros_like(self.f))
        return xp.where(self.failed, self.violation, self.f), self.violation

    def relaxed(self, level: Array | None) -> "Fitness":
        """The fitness with violations up to the ε `level` counted as none."""
        if self.violation is None or level is None:
            return self
        return Fitness(self.f, jnp.where(self.violation <= level, 0, self.violation))

    def raised(self, margin: Array) -> "Fitness":
        """The fitness with a value that is worse by `margin`."""
        return Fitness(self.f + margin, self.violation)

    def beats(self, other: "Fitness") -> Array:
        if self.violation is None or other.violation is None:
            return self.f < other.f
        return jnp.where(self.violation == other.violation, self.f < other.f, self.violation < other.violation)

    def leads(self) -> Array:
        """A table with 1 where the row's entry beats the column's, −1 where it is beaten, and 0 for a tie."""
        rows, columns = self.map(lambda column: column[:, None]), self.map(lambda column: column[None])
        return rows.beats(columns).astype(jnp.float32) - columns.beats(rows)

    def reaches(self, target: Array) -> Array:
        reached = ~self.failed & (self.f <= target)
        return reached if self.violation is None else reached & (self.violation == 0)

    def gain_over(self, parent: "Fitness") -> Array:
        """How much better than `parent`, up to a constant factor, given that it is no worse."""
        fall = _GAIN_UNIT * parent.f - _GAIN_UNIT * self.f
        if self.violation is None or parent.violation is None:
            return fall
        by_value = (self.violation == parent.violation) | ((self.violation == 0) & (fall >= 0))
        return jnp.where(by_value, fall, _GAIN_UNIT * (parent.violation - self.violation))

    def order(self, mask: Array, best: "Fitness") -> Array:
        """Positions from best to worst, with those outside the mask last. `best` is the best so far."""
        if self.violation is None:
            return masked_argsort(self.f, mask, floor=best.f)
        # One key has room for one number: the least violating sort by value, and the others by violation.
        best = self.best(mask)
        least = jnp.asarray(best.violation)
        behind = self.violation > least
        floor = jnp.where(behind, least, best.f)
        return masked_argsort(jnp.where(behind, self.violation, self.f), mask, floor, tier=behind)

    def _least_violating(self, mask: Array) -> Array:
        return mask if self.violation is None else mask & (self.violation == _least(self.violation, mask))

    def argbest(self, mask: Array) -> Array:
        """The first position of the best among those in the mask."""
        return lax.argmin(jnp.where(self._least_violating(mask), self.f, jnp.inf), 0, jnp.int32)

    def best(self, mask: Array) -> "Fitness":
        """The best among those in the mask."""
        violation = None if self.violation is None else _least(self.violation, mask)
        return Fitness(_least(self.f, self._least_violating(mask)), violation)
