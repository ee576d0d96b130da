"""The 23 functions of Yao, Liu and Lin (1999), in their standard forms."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.problems import basic
from jaxde.problems.basic import counting, root
from jaxde_kernels.trig import sin_squared_turns


class Formula(NamedTuple):
    name: str
    value: Callable[[Array], Array]
    box: tuple[float, float]
    minimiser: float | tuple[float, ...]
    """The point of the minimum, or one number for all variables if the function takes any dimension."""
    minimum: float = 0
    """The least value. For a function of any dimension, this is its share for each variable."""


def _wall(x: Array, edge: float) -> Array:
    return jnp.sum(100 * jnp.maximum(jnp.abs(x) - edge, 0) ** 4)


def _penalised_1(x: Array) -> Array:
    y = (x + 1) / 4  # one less than the usual y
    ripple = 10 * sin_squared_turns(y / 2)
    return math.pi / len(x) * (ripple[0] + jnp.sum(y[:-1] ** 2 * (1 + ripple[1:])) + y[-1] ** 2) + _wall(x, 10)


def _penalised_2(x: Array) -> Array:
    y = x - 1
    ripple, last = sin_squared_turns(1.5 * y), y[-1] ** 2 * (1 + sin_squared_turns(y[-1]))
    return 0.1 * (ripple[0] + jnp.sum(y[:-1] ** 2 * (1 + ripple[1:])) + last) + _wall(x, 5)


def _foxholes(x: Array) -> Array:
    row, column = (16 * place - 32 for place in np.divmod(np.arange(25, dtype=x.dtype), 5))
    return 1 / (1 / 500 + jnp.sum(1 / (counting(row) + (x[0] - column) ** 6 + (x[1] - row) ** 6)))


def _kowalik(x: Array) -> Array:
    a = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246], x.dtype) / 10_000
    b = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16], x.dtype)
    return jnp.sum((a - x[0] * b * (b + x[1]) / (b * (b + x[2]) + x[3])) ** 2)


def _camel(x: Array) -> Array:
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def _branin(x: Array) -> Array:
    a, b = x
    valley = b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * jnp.cos(a) + 10


def _goldstein_price(x: Array) -> Array:
    s, d = x[0] + x[1], 2 * x[0] - 3 * x[1]
    return (1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)) * (30 + d**2 * (18 - 16 * d + 3 * d**2))


_HARTMANN = {
    3: ([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381.5, 5743, 8828]]),
    6: ([[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
        [[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
         [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]]),
}  # fmt: skip


def _hartmann(x: Array) -> Array:
    steepness, centres = (np.array(table, x.dtype) for table in _HARTMANN[len(x)])
    wells = jnp.exp(-jnp.sum(steepness * (x[None] - centres / 10_000) ** 2, axis=1))
    return -jnp.sum(np.array([1, 1.2, 3, 3.2], x.dtype) * wells)


def _shekel(wells: int, x: Array) -> Array:
    pairs = [(4, 4), (1, 1), (8, 8), (6, 6), (3, 7), (2, 9), (5, 5), (8, 1), (6, 2), (7, 3.6)]
    centres = np.tile(np.array(pairs, x.dtype), 2)
    centres[6, 2:] = 3
    widths = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5], x.dtype)
    return -jnp.sum(1 / (jnp.sum((x[None] - centres[:wells]) ** 2, axis=1) + widths[:wells]))


FORMULAS = (
    Formula("sphere", lambda x: jnp.sum(x * x), (-100, 100), 0),
    Formula("Schwefel 2.22", lambda x: jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x)), (-10, 10), 0),
    Formula("Schwefel 1.2", basic.prefix_squares, (-100, 100), 0),
    Formula("Schwefel 2.21", lambda x: jnp.max(jnp.abs(x)), (-100, 100), 0),
    Formula("Rosenbrock", lambda x: basic.rosenbrock(x - 1), (-30, 30), 1),
    Formula("unrounded step", lambda x: jnp.sum((x + 0.5) ** 2), (-100, 100), -0.5),
    Formula("noisy quartic", lambda x: jnp.sum(counting(x) * x**4), (-1.28, 1.28), 0),
    Formula(
        "Schwefel 2.26",
        lambda x: -jnp.sum(x * basic.sin(root(jnp.abs(x)))),
        (-500, 500),
        420.968746,
        -418.9828872724338,
    ),
    Formula("Rastrigin", basic.rastrigin, (-5.12, 5.12), 0),
    Formula("Ackley", basic.ackley, (-32, 32), 0),
    Formula("Griewank", basic.griewank, (-600, 600), 0),
    Formula("penalised 1", _penalised_1, (-50, 50), -1),
    Formula("penalised 2", _penalised_2, (-50, 50), 1),
    Formula("foxholes", _foxholes, (-65.536, 65.536), (-31.97833, -31.97833), 0.99800383779445),
    Formula("Kowalik", _kowalik, (-5, 5), (0.192833, 0.190836, 0.123117, 0.135766), 0.000307485987806),
    Formula("six-hump camel", _camel, (-5, 5), (0.089842, -0.712656), -1.031628453489877),
    Formula("Branin", _branin, (-5, 5), (math.pi, 2.275), 5 / (4 * math.pi)),
    Formula("Goldstein-Price", _goldstein_price, (-2, 2), (0, -1), 3),
    Formula("Hartmann 3", _hartmann, (0, 1), (0.114614, 0.555649, 0.852547), -3.86278214782076),
    Formula(
        "Hartmann 6", _hartmann, (0, 1), (0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301), -3.32236801141551
    ),
    Formula("Shekel 5", partial(_shekel, 5), (0, 10), (4.000037, 4.000133, 4.000037, 4.000133), -10.1531996790582),
    Formula("Shekel 7", partial(_shekel, 7), (0, 10), (4.000573, 4.000689, 3.99949, 3.999606), -10.4029405668187),
    Formula("Shekel 10", partial(_shekel, 10), (0, 10), (4.000747, 4.000593, 3.999663, 3.99951), -10.5364098166920),
)
