"""Following one quantity's profile out to the limit, by one local fit after another.

Each fit has a spring that pulls the quantity towards an anchor. How far the spring stays stretched gives the profile's
slope, and so Newton's step on the root of the rise, which is about linear.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.inference.allowed import Allowed, Seen
from jaxde_kernels.lanes import select

_MOST_FITS, _MOST_GROWTH = 16, 10
_GIVE = 0.1  # of the profile's own scale
_AIM, _CLOSE = 0.999, 1e-3


class ProfileState(NamedTuple):
    """Ways are from the fit, outwards."""

    start: Array
    anchor: Array
    give: Array
    """The stretch that costs as much as the whole rise to the limit."""
    inside: Seen
    """The farthest allowed point so far."""
    outside: Array
    """The shortest way that is known to lead beyond the limit."""
    fits: Array
    nfev: Array
    has_arrived: Array

    @staticmethod
    def from_point(allowed: Allowed, start: Seen, weights: Array) -> "ProfileState":
        way = allowed.way(start.quantities, weights)
        anchor = jnp.maximum((1 + _GIVE**2) * way, jnp.sum(jnp.abs(weights) * allowed.scales))
        zero, far = jnp.int32(0), jnp.full_like(way, jnp.inf)
        return ProfileState(start.x, anchor, _GIVE * anchor, start, far, zero, zero, jnp.array(False))

    def goes_on(self, most_evals: Array) -> Array:
        return ~self.has_arrived & (self.fits < _MOST_FITS) & (self.nfev <= most_evals)

    def after(
        self, allowed: Allowed, weights: Array, found: Seen, is_feasible: Array, nfev: Array, most: int
    ) -> "ProfileState":
        """Choose the next anchor, after a fit that spent `nfev` of the `most` evaluations that it had."""
        way, rise = allowed.way(found.quantities, weights), found.quantities[-1]
        before, is_inside = allowed.way(self.inside.quantities, weights), is_feasible & (rise <= 1)
        inside, has_converged = select(is_inside & (way > before), found, self.inside), nfev < most
        near, outside = jnp.where(is_inside, jnp.maximum(way, before), before), self.outside
        outside = jnp.where(~is_inside & has_converged & (way > near), jnp.minimum(way, outside), outside)

        root = jnp.sqrt(jnp.maximum(rise, 1e-12))
        slope = jnp.maximum((self.anchor - way) / self.give / self.give / root, 0)
        longest = jnp.where(outside < jnp.inf, outside, _MOST_GROWTH * jnp.maximum(way, near))
        aim = way + (_AIM**0.5 - root) / slope
        aim = jnp.where(
            (aim > near) & (aim < longest), aim, jnp.where(outside < jnp.inf, (near + outside) / 2, longest)
        )
        give = _GIVE * jnp.minimum(aim, 3 / slope)
        anchor, give = select(
            aim > 0, (aim + give * (give * slope), give), (_MOST_GROWTH * self.anchor, _MOST_GROWTH * self.give)
        )

        # It stalls at the box, at a constraint, or where the quantity itself goes no further.
        stalls = (
            is_inside & (self.fits > 0) & (jnp.abs(way - before) <= _CLOSE * near) & (self.anchor - way > _CLOSE * near)
        )
        is_there = is_inside & (rise >= 2 * _AIM - 1) | (outside - near <= _CLOSE * near) | stalls | (weights[-1] != 0)
        start = jnp.where(is_feasible & (rise < 2), found.x, inside.x)
        return ProfileState(
            start, anchor, give, inside, outside, self.fits + 1, self.nfev + nfev, is_there & has_converged
        )
