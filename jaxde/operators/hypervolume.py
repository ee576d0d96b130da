"""Choosing the points of a front that together dominate the most."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.operators.dominance import are_ends, gaps, scaled
from jaxde_kernels.lanes import varying_like

_REFERENCE, _STEEPEST_TRADE = 1.1, 1e-3
_RAYS_PER_DIMENSION, _MOST_RAYS = 1024, 4096


def _rays(objectives: int) -> np.ndarray:
    """Points that are spread evenly over the simplex, by an additive recurrence with the roots of the primes."""
    count = min(_RAYS_PER_DIMENSION * max(objectives - 1, 1), _MOST_RAYS)
    primes = [n for n in range(2, 50) if all(n % k for k in range(2, n))]
    steps = np.array([1 / count, *np.sqrt(primes)])[: objectives - 1]
    cuts = np.sort(np.arange(0.5, count)[:, None] * steps % 1, axis=1)
    return np.maximum(np.diff(cuts, axis=1, prepend=0, append=1), 1e-9).astype(np.float32)


def _without_tails(f: Array, among: Array) -> Array:
    """Scale by the points that are worth their price. One that pays much for a trifle would squash all others."""
    z = scaled(f, among)
    tilted = z + _STEEPEST_TRADE * jnp.sum(z, axis=1, keepdims=True)
    is_beaten = functools.reduce(jnp.logical_and, (column[None] < column[:, None] for column in tilted.T))
    return scaled(f, among & ~jnp.any(is_beaten & among[None], axis=1))


def greedy_subset(f: Array, among: Array, size: int) -> Array:
    """Mark this many of these points: the best in each objective, and then one by one whichever adds most volume.

    The volume is summed over thin cones from the reference point (Shang et al. 2020), which takes any dimension.
    """
    z = _without_tails(f, among).astype(jnp.float32)
    room, is_end = jnp.maximum(_REFERENCE - z, 0), are_ends(z, among)
    reach = functools.reduce(
        jnp.minimum, (a[:, None] * (1 / b)[None] for a, b in zip(room.T, _rays(z.shape[1]).T, strict=True))
    )
    volumes, table = (reach / z.shape[1]) ** z.shape[1], jnp.minimum(gaps(z), 1e6)

    def add(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        is_left, covered, nearest = carry
        gains = jnp.sum(jnp.maximum(volumes - covered[None], 0), axis=1)
        scores = jnp.where(is_end, jnp.inf, jnp.where(gains > 0, gains, -1 / (1e-20 + nearest)))
        row = lax.argmax(jnp.where(is_left, scores, -jnp.inf), 0, jnp.int32)
        return is_left.at[row].set(False), jnp.maximum(covered, volumes[row]), jnp.minimum(nearest, table[row])

    start = varying_like(lambda: among[0], (among, jnp.zeros_like(volumes[0]), jnp.full_like(table[0], 1e6)))
    return among & ~lax.fori_loop(jnp.int32(0), jnp.int32(size), add, start)[0]
