"""Generated problems to tune on: each key draws a shift, rotations and a conditioning. None is reported on."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_PEAKS = 40


class Instance(NamedTuple):
    kind: Array
    centre: Array
    turn: Array
    other_turn: Array
    steepness: Array
    """From 0 to 1 over the variables, in a random order, times a random factor near 1."""
    peaks: Array
    offset: Array


def _wobbled(z: Array) -> Array:
    """Smooth, but no longer quadratic."""
    return z * jnp.exp(0.05 * jnp.sin(7 * jnp.log(jnp.abs(z) + 1e-30)))


def _lopsided(z: Array) -> Array:
    return jnp.where(z > 0, z * (1 + 0.3 * jnp.abs(z)), z)


def _ripples(z: Array) -> Array:
    return jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2)


def _valley(z: Array) -> Array:
    return 100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2


def _rings(z: Array) -> Array:
    radii = jnp.hypot(z[1:], z[:-1]) + 1e-30
    return jnp.mean(jnp.sqrt(radii) * (1 + jnp.sin(45 * radii**0.2) ** 2)) ** 2


def _fractal(z: Array) -> Array:
    octaves = jnp.arange(8, dtype=z.dtype)[:, None]
    return 10 * jnp.mean(jnp.sum(0.5**octaves * 2 * jnp.sin(jnp.pi * 3**octaves * z[None]) ** 2, axis=0)) ** 3


def _peaks(x: Array, it: Instance) -> Array:
    places = it.peaks.at[0].set(it.centre)
    offsets = (x[None] - places) @ it.turn.T
    widths = 30 ** jnp.sin(7 * it.peaks + it.steepness[None])
    heights = jnp.linspace(9, 1, _PEAKS).at[0].set(10)
    return (10 - jnp.max(heights * jnp.exp(-jnp.mean(widths**0.5 * offsets**2, axis=1) / 2))) ** 2


def _steps(z: Array, it: Instance) -> Array:
    whole = jnp.where(jnp.abs(z) > 0.5, jnp.rint(z), jnp.rint(8 * z) / 8)
    return 0.1 * jnp.maximum(1e-4 * jnp.abs(z[0]), jnp.sum(60**it.steepness * (it.other_turn @ whole) ** 2))


def _mixed(z: Array, it: Instance) -> Array:
    third = max(len(z) // 3, 1)
    rest = z[2 * third :]
    return (
        jnp.sum(1e7 ** it.steepness[:third] * z[:third] ** 2)
        + _ripples(z[third : 2 * third])
        + jnp.sum(_valley(rest / 2))
    )


# Each takes the offset from the minimum, that offset rotated, and the instance.
KINDS = {
    "bowl": lambda d, z, it: jnp.sum(3**it.steepness * z**2),
    "axes": lambda d, z, it: jnp.sum(1e6**it.steepness * _wobbled(d) ** 2),
    "ellipsoid": lambda d, z, it: jnp.sum(1e6**it.steepness * _wobbled(z) ** 2),
    "disc": lambda d, z, it: 1e6 * _wobbled(z[0]) ** 2 + jnp.sum(_wobbled(z) ** 2),
    "cigar": lambda d, z, it: z[0] ** 2 + 1e6 * jnp.sum((it.turn @ _lopsided(z))[1:] ** 2),
    "valley": lambda d, z, it: jnp.sum(_valley(z)),
    "powers": lambda d, z, it: jnp.sqrt(jnp.sum(jnp.abs(z) ** (2 + 4 * it.steepness))),
    "corner": lambda d, z, it: jnp.sum(8**it.steepness * jnp.abs(d)) + jnp.sum(z**2) / 10,
    "sector": lambda d, z, it: jnp.sum((jnp.where(z > 0, 80, 1) * 3**it.steepness * z) ** 2) ** 0.9,
    "ridge": lambda d, z, it: z[0] ** 2 + 80 * jnp.sqrt(jnp.sum((3**it.steepness * z)[1:] ** 2)),
    "steps": lambda d, z, it: _steps(3**it.steepness * z, it),
    "ripples on axes": lambda d, z, it: _ripples(3**it.steepness * _lopsided(_wobbled(d))),
    "skewed ripples on axes": lambda d, z, it: _ripples(jnp.where(d > 0, 6, 1) * 3**it.steepness * _wobbled(d)),
    "ripples": lambda d, z, it: _ripples(it.other_turn @ (3**it.steepness * _lopsided(_wobbled(z)))),
    "fractal": lambda d, z, it: _fractal(0.1**it.steepness * z),
    "rings": lambda d, z, it: _rings(3**it.steepness * z),
    "narrow rings": lambda d, z, it: _rings(30**it.steepness * z),
    "rough valley": lambda d, z, it: 10 * jnp.mean(_valley(z) / 4000 + 1 - jnp.cos(_valley(z))),
    "deceptive": lambda d, z, it: 4 * jnp.mean(1 - jnp.cos(1.3 * (d + 0.2 * jnp.roll(d, 1))) / (1 + d**2 / 40)),
    "peaks": lambda d, z, it: _peaks(d + it.centre, it),
    "mixed": lambda d, z, it: _mixed(z, it),
}


@functools.cache
def instance(kind: str, dim: int, key: int) -> Instance:
    random = np.random.default_rng([list(KINDS).index(kind), dim, key])
    turns = (np.linalg.qr(random.normal(size=(dim, dim)))[0] for _ in range(2))
    centre = random.uniform(-4, 4, dim)
    centre = np.where(random.random(dim) < 0.7, 5 * np.sign(centre), centre) if kind == "corner" else centre
    steepness = random.permutation(np.linspace(0, 1, dim)) * random.uniform(0.8, 1.05)
    rest = steepness, random.uniform(-4.5, 4.5, (_PEAKS, dim)), np.float64(random.uniform(-300, 300))
    return Instance(np.int32(list(KINDS).index(kind)), centre, *turns, *rest)


def landscape(x: Array, it: Instance) -> Any:
    """On [−5, 5]^D, with a least value of `it.offset`. All kinds share one compiled search."""
    d = x - it.centre
    return it.offset + jax.lax.switch(it.kind, list(KINDS.values()), d, it.turn @ d, it)
