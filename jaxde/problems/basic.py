"""The basic functions of CEC 2017, each of one vector z.

Where the textbook form subtracts nearly equal numbers at the minimum, an equal form that does not is
used, so that float32 can converge. Gradients are finite everywhere.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde_kernels.linear import product
from jaxde_kernels.trig import cos_turns, sin_squared_turns, sin_turns


def rotate(matrix: Array, z: Array) -> Array:
    # Apart, the transpose leaves the search's loop. Within the product, it is made again for each batch.
    return product(z, matrix.T.ravel().reshape(matrix.T.shape))


def root(x: Array) -> Array:
    """√x, with slope 0 rather than ∞ at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def sin(radians: Array) -> Array:
    return sin_turns(radians / math.tau)


def cos(radians: Array) -> Array:
    return cos_turns(radians / math.tau)


def sin_squared(radians: Array) -> Array:
    return sin_squared_turns(radians / math.tau)


def _versine_turns(turns: Array) -> Array:
    """1 − cos(2π·turns)."""
    return 2 * sin_squared_turns(0.5 * turns)


def counting(z: Array | np.ndarray) -> np.ndarray:
    """1, 2, …, n."""
    return np.arange(1, len(z) + 1, dtype=z.dtype)


def _weighted_squares(weights: np.ndarray, z: Array) -> Array:
    return jnp.sum(weights.astype(z.dtype) * z * z)


def cigar(z: Array) -> Array:
    return _weighted_squares(np.where(counting(z) == 1, 1, 1e6), z)


def discus(z: Array) -> Array:
    return _weighted_squares(np.where(counting(z) == 1, 1e6, 1), z)


def ellipsoid(z: Array) -> Array:
    return _weighted_squares(np.logspace(0, 6, len(z)), z)


def powers(z: Array) -> Array:
    return jnp.sum(jnp.abs(z) ** counting(z))


def prefix_squares(z: Array) -> Array:
    return jnp.sum(rotate(jnp.tri(len(z), dtype=z.dtype), z) ** 2)


def zakharov(z: Array) -> Array:
    q = 0.5 * jnp.sum(counting(z) * z)
    return jnp.sum(z * z) + q**2 + q**4


def _valley(z: Array, following: Array) -> Array:
    return 100 * (z * (z + 2) - following) ** 2 + z * z


def rosenbrock(z: Array) -> Array:
    return jnp.sum(_valley(z[:-1], z[1:]))


def rastrigin(z: Array) -> Array:
    return jnp.sum(z * z + 10 * _versine_turns(z))


def levy(z: Array) -> Array:
    v = (z - 1) / 4  # w − 1: the squared sines repeat with each whole step of w
    last = counting(z) == len(z)
    ripple = sin_squared_turns(jnp.where(last, v, 0.5 * v + 1 / math.tau))
    return sin_squared_turns(0.5 * v[0]) + jnp.sum(v * v * (1 + jnp.where(last, ripple, 10 * ripple)))


def schwefel(z: Array) -> Array:
    a = z + 420.9687462275036
    size = jnp.abs(a)
    folded = jnp.where(size <= 500, size, 500 - (size - 500 * jnp.floor(size / 500)))
    wave = jnp.where(a < 0, -folded, folded) * sin(root(folded))
    return jnp.sum(418.9828872724338 - wave + jnp.maximum(size - 500, 0) ** 2 / (1e4 * len(z)))


def ackley(z: Array) -> Array:
    return -20 * jnp.expm1(-0.2 * root(jnp.mean(z * z))) - math.e * jnp.expm1(-jnp.mean(_versine_turns(z)))


def weierstrass(z: Array) -> Array:
    # 3^k is odd, so cos(2π·3^k(z + ½)) − cos(π·3^k) = 1 − cos(2π·3^k·z).
    k = np.arange(21.0)[None]
    return jnp.sum((0.5**k).astype(z.dtype) * _versine_turns((3**k).astype(z.dtype) * z[:, None]))


def griewank(z: Array) -> Array:
    return jnp.sum(z * z) / 4000 + (1 - jnp.prod(cos(z / np.sqrt(counting(z)))))


def katsuura(z: Array) -> Array:
    n, steps = len(z), (2.0 ** np.arange(1, 33)).astype(z.dtype)[None]
    stretched = steps * z[:, None]
    roughness = jnp.sum(jnp.abs(stretched - jnp.rint(stretched)) * (1 / steps), axis=1)
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * jnp.sum(jnp.log1p(counting(z) * roughness)))


def happycat(z: Array) -> Array:
    squares, total = jnp.sum(z * z), jnp.sum(z)
    return root(root(jnp.abs(squares - 2 * total))) + squares / (2 * len(z))


def hgbat(z: Array) -> Array:
    n, squares, total = len(z), jnp.sum(z * z), jnp.sum(z)
    return root(jnp.abs((squares - total) * (squares - 3 * total + 2 * n))) + squares / (2 * n)


def grie_rosen(z: Array) -> Array:
    t = _valley(z, jnp.roll(z, -1))
    return jnp.sum(t * t / 4000 + _versine_turns(t / math.tau))


def schaffer6(z: Array) -> Array:
    q = z * z + jnp.roll(z, -1) ** 2
    damping = 0.001 * q
    return jnp.sum((sin_squared(root(q)) + damping * (1 + 0.5 * damping)) / (1 + damping) ** 2)


def schaffer7(z: Array) -> Array:
    q = z[:-1] ** 2 + z[1:] ** 2
    log_q = jnp.log(jnp.where(q > 0, q, 1))
    ripple = sin_squared(50 * jnp.exp(0.1 * log_q))
    return (jnp.sum(root(root(q)) * (1 + ripple)) / max(len(q), 1)) ** 2


def lunacek_input(y: Array, shift: Array) -> Array:
    return 0.2 * jnp.where(shift[: len(y)] < 0, -y, y)


def lunacek(t: Array, rotated: Array) -> Array:
    n = len(t)
    s = 1 - 1 / (2 * math.sqrt(n + 20) - 8.2)
    other_funnel = n + s * jnp.sum((t + 2.5 + math.sqrt(5.25 / s)) ** 2) if s > 0 else jnp.inf
    return jnp.minimum(jnp.sum(t * t), other_funnel) + 10 * jnp.sum(_versine_turns(rotated))
