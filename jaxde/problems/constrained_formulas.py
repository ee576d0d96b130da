"""C1 to C20 at z = x − shift, as the organisers' evaluator of September 2024 has them."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxde.core.constrained import Constrained
from jaxde.problems.basic import (
    ackley,
    cos,
    griewank,
    prefix_squares,
    rastrigin,
    root,
    rosenbrock,
    rotate,
    sin,
    sin_squared,
)
from jaxde_kernels.trig import cos_turns, sin_squared_turns, sin_turns


def _steps(z: Array) -> Array:
    return jnp.sum(jnp.diff(z) ** 2)


def _squares(z: Array) -> Array:
    return jnp.sum(z * z)


def _sizes(z: Array) -> Array:
    return jnp.sum(jnp.abs(z))


def _wide_ripples(z: Array) -> Array:
    return jnp.sum(z * z - 5000 * cos_turns(0.05 * z) - 4000)


def _narrow_ripples(z: Array) -> Array:
    return jnp.sum(z * z - 50 * cos_turns(z) - 40)


def _c1(z: Array, matrices: Array) -> Constrained:
    return Constrained(prefix_squares(z), [_wide_ripples(z)])


def _c2(z: Array, matrices: Array) -> Constrained:
    return Constrained(prefix_squares(z), [_wide_ripples(rotate(matrices[0], z))])


def _c3(z: Array, matrices: Array) -> Constrained:
    return Constrained(prefix_squares(z), [_wide_ripples(z)], [-jnp.sum(z * sin_turns(0.05 * z))])


def _c4(z: Array, matrices: Array) -> Constrained:
    return Constrained(rastrigin(z), [-jnp.sum(z * sin(2 * z)), jnp.sum(z * sin(z))])


def _c5(z: Array, matrices: Array) -> Constrained:
    return Constrained(rosenbrock(z - 1), [_narrow_ripples(rotate(matrix, z)) for matrix in matrices])


def _c6(z: Array, matrices: Array) -> Constrained:
    waves = (-sin(z), sin_turns(z / 2), -cos(z), cos_turns(z / 2), sin(2 * root(jnp.abs(z))))
    sums = [jnp.sum(z * wave) for wave in waves]
    return Constrained(rastrigin(z), eq=[*sums, -sums[-1]])


def _c7(z: Array, matrices: Array) -> Constrained:
    h = jnp.sum(z - 100 * cos(z / 2) + 100)
    return Constrained(jnp.sum(z * sin(z)), eq=[h, -h])


def _c8(z: Array, matrices: Array) -> Constrained:
    return Constrained(jnp.max(z), eq=[prefix_squares(z[::2]), prefix_squares(z[1::2])])


def _c9(z: Array, matrices: Array) -> Constrained:
    odd = z[::2][: len(z) // 2]
    return Constrained(jnp.max(z), [jnp.prod(z[1::2])], [_squares(odd[:-1] ** 2 - odd[1:])])


def _c10(z: Array, matrices: Array) -> Constrained:
    return Constrained(jnp.max(z), eq=[prefix_squares(z), _steps(z)])


def _c11(z: Array, matrices: Array) -> Constrained:
    return Constrained(jnp.sum(z), [jnp.prod(z)], [_steps(z)])


def _c12(z: Array, matrices: Array) -> Constrained:
    return Constrained(rastrigin(z), [4 - _sizes(z), _squares(z) - 4])


def _c13(z: Array, matrices: Array) -> Constrained:
    return Constrained(rosenbrock(z - 1), [rastrigin(z) - 100, jnp.sum(z) - 2 * len(z), 5 - jnp.sum(z)])


def _c14(z: Array, matrices: Array) -> Constrained:
    return Constrained(ackley(z), [_squares(z[1:]) + 1 - jnp.abs(z[0])], [_squares(z) - 4])


def _c15(z: Array, matrices: Array) -> Constrained:
    f = jnp.max(jnp.abs(z))
    return Constrained(f, [_squares(z) - 100 * len(z)], [cos(f) + sin(f)])


def _c16(z: Array, matrices: Array) -> Constrained:
    f = _sizes(z)
    c = cos(f) + sin(f)
    return Constrained(f, [_squares(z) - 100 * len(z)], [c * c - jnp.exp(c) - 1 + math.e])


def _c17(z: Array, matrices: Array) -> Constrained:
    signs = jnp.sign(jnp.abs(z) - (_squares(z) - z * z) - 1)
    return Constrained(griewank(z), [1 - jnp.sum(signs)], [_squares(z) - 4 * len(z)])


def _c18(z: Array, matrices: Array) -> Constrained:
    stepped = jnp.where(jnp.abs(z) < 0.5, z, jnp.sign(z) * jnp.floor(2 * jnp.abs(z) + 0.5) / 2)
    h = 100 * _squares(z[:-1] ** 2 - z[1:]) + jnp.prod(sin_squared_turns((z - 1) / 2))
    return Constrained(rastrigin(stepped), [1 - _sizes(z), _squares(z) - 100 * len(z)], [h])


def _c19(z: Array, matrices: Array) -> Constrained:
    closeness = jnp.sum(jnp.exp(-0.2 * root(z[:-1] ** 2 + z[1:] ** 2)))
    g = [10 * (len(z) - 1) * math.exp(5) - 10 * closeness, jnp.sum(sin_squared(2 * z)) - len(z) / 2]
    return Constrained(jnp.sum(root(jnp.abs(z)) + 2 * sin(z**3)), g)


def _c20(z: Array, matrices: Array) -> Constrained:
    r, c = root(z * z + jnp.roll(z, -1) ** 2), cos(jnp.sum(z))
    f = jnp.sum(0.5 + (sin_squared(r) - 0.5) / (1 + 0.001 * r) ** 2)
    return Constrained(f, [c * c - c / 4 - 1 / 8, jnp.exp(c) - math.exp(0.25)])


FORMULAS: tuple[Callable[[Array, Array], Constrained], ...] = (
    _c1, _c2, _c3, _c4, _c5, _c6, _c7, _c8, _c9, _c10, _c11, _c12, _c13, _c14, _c15, _c16, _c17, _c18, _c19, _c20,
)  # fmt: skip
