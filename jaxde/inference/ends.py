"""The ends of all intervals, as they stand between one round of searches and the next.

An end is the least of ± one quantity among the points whose misfit is within the limit. One more "end" is the least
misfit itself. In a round, each end that is due follows its profile or searches the whole box. Then each end takes the
best of all ends' points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.inference.allowed import Allowed, Seen
from jaxde.inputs.keys import run_seed
from jaxde_kernels.lanes import select

LOCAL, GLOBAL, DOWNHILL = range(3)
ROUNDS = np.array([LOCAL, LOCAL, GLOBAL, LOCAL, LOCAL, GLOBAL, LOCAL, GLOBAL, LOCAL, DOWNHILL, LOCAL], np.int32)
"""Going downhill from every end finds any better minimum that one has strayed into."""

_SETTLED, _BEYOND = 1e-3, 0.01  # of an interval's width
_BETTER, _NO_RISE = 0.01, 0.05  # of the way from the fit's value to the limit


class Budgets(NamedTuple):
    of_end: int
    of_global: int
    of_fit: int

    @staticmethod
    def within(of_end: int) -> "Budgets":
        return Budgets(of_end, of_end * 3 // 20, of_end // 20)


class Task(NamedTuple):
    """The search for one end, or those for all of them."""

    start: Seen
    weights: Array
    """1 or −1 for its quantity."""
    is_due: Array
    room: Array
    """The evaluations that it may take."""
    key: Array


class Found(NamedTuple):
    seen: Seen
    has_succeeded: Array
    """A local search has then arrived, and a global one has an allowed point."""
    nfev: Array


class Ends(NamedTuple):
    """The lower ends, then the upper ones, and last the least misfit."""

    seen: Seen
    needs_local: Array
    needs_global: Array
    nfev: Array
    key: Array

    @staticmethod
    def at_fit(fit: Seen, key: Array) -> "Ends":
        count = 2 * len(fit.quantities) - 1
        seen = jax.tree.map(lambda row: jnp.tile(row[None], (count, 1)), fit)
        return Ends(seen, jnp.ones(count, bool), jnp.ones(count, bool), jnp.zeros(count, jnp.int32), key)

    @property
    def _aims(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of each end's quantity, and its sign."""
        count = len(self.nfev) // 2
        numbers = np.concatenate([np.arange(count), np.arange(count + 1)])
        return numbers, np.repeat(np.array([1, -1, 1], np.int8), [count, count, 1])

    @property
    def values(self) -> Array:
        return self.seen.quantities[np.arange(len(self.nfev)), self._aims[0]]

    @property
    def _widths(self) -> Array:
        lower, upper = jnp.split(self.values[:-1], 2)
        return jnp.concatenate([upper - lower, upper - lower, jnp.ones(1, lower.dtype)])

    def tasks(self, number: Array, budgets: Budgets) -> Task:
        """The searches of the round with this number. Room is kept for going downhill."""
        (aims, signs), kind, dtype = self._aims, jnp.asarray(ROUNDS)[number], self.seen.x.dtype
        is_downhill, count = kind == DOWNHILL, len(self.nfev)
        weights = jax.nn.one_hot(jnp.where(is_downhill, aims[-1], aims), aims[-1] + 1, dtype=dtype)
        weights *= jnp.where(is_downhill, 1, signs).astype(dtype)[:, None]
        left = budgets.of_end - self.nfev - budgets.of_fit * (number < np.argmax(ROUNDS == DOWNHILL))
        is_due = jnp.where(
            kind == GLOBAL, self.needs_global & (left >= budgets.of_global), is_downhill | self.needs_local
        )
        keys = jax.vmap(run_seed, (None, 0))(self.key, (number * count + jnp.arange(count)).astype(jnp.int32))
        return Task(self.seen, weights, is_due, jnp.minimum(left, 2 * budgets.of_global), keys)

    def after(self, number: Array, tasks: Task, found: Found) -> "Ends":
        """Update the ends from a round's results. An end that has moved needs both kinds of search again."""
        (aims, signs), kind = self._aims, jnp.asarray(ROUNDS)[number]
        counts = (
            tasks.is_due
            & (found.has_succeeded | (kind != GLOBAL))
            & jnp.all(jnp.isfinite(found.seen.quantities), axis=1)
        )
        scores = jnp.where(counts[:, None], found.seen.quantities[:, aims] * signs[None], jnp.inf)
        best, least, before = jnp.argmin(scores, axis=0), jnp.min(scores, axis=0), self.values * signs
        seen = jax.vmap(select)(least < before, jax.tree.map(lambda rows: rows[best], found.seen), self.seen)
        tolerance, is_local = _SETTLED * self._replace(seen=seen)._widths, tasks.is_due & (kind == LOCAL)
        has_moved, has_arrived = before - least > tolerance, is_local & found.has_succeeded
        return Ends(
            seen,
            jnp.where(has_arrived, jnp.diagonal(scores) - least > tolerance, has_moved | self.needs_local),
            has_moved | self.needs_global & ~(tasks.is_due & (kind == GLOBAL)),
            self.nfev + jnp.where(tasks.is_due, found.nfev, 0),
            self.key,
        )

    def found_better(self, allowed: Allowed) -> Array:
        return self.values[-1] < -_BETTER - allowed.rounding / allowed.room

    def off_bounds(self, allowed: Allowed) -> Array:
        """Each end's point, with the variables that have gone to a bound put back where the fit has them."""
        at, fit = allowed.space.coordinates(self.seen.x), allowed.space.coordinates(allowed.fit.x[None])
        gaps = jnp.min(jnp.abs(at[None] - allowed.bounds[:, None]), axis=0)
        return jnp.where(gaps <= _SETTLED * jnp.abs(at - fit), allowed.fit.x[None], self.seen.x)

    def beyond(self, allowed: Allowed) -> Array:
        """A point a little past each end, away from the other end, to see whether the function fails there."""
        space, count = allowed.space, len(self.nfev) // 2
        at = space.coordinates(self.seen.x)
        others = jnp.concatenate([jnp.roll(at[:-1], count, axis=0), at[-1:]])
        return space.seen(space.searched.clip(at + _BEYOND * (at - others)), at[:0])

    def ran_into_box(self, allowed: Allowed, off_bounds: Seen, of_parameters: bool) -> Array:
        """An end has, if it is a bound itself, or if it matters that some variable has gone to one."""
        change = jnp.abs(off_bounds.quantities - self.seen.quantities)
        own_change = change[np.arange(len(change)), self._aims[0]]
        matters = ~((change[:, -1] <= _NO_RISE) & (own_change <= 10 * _SETTLED * self._widths))
        matters = (matters & jnp.any(off_bounds.x != self.seen.x, axis=1))[:-1]
        if not of_parameters:
            return matters
        return matters | (jnp.abs(self.values[:-1] - allowed.bounds.ravel()) <= _SETTLED * self._widths[:-1])
