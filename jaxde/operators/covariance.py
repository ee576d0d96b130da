"""Crossover along the axes of the population's own shape (LSHADE-cnEpSin)."""

import jax.numpy as jnp
from jax import Array

from jaxde.core.algorithm import Generation
from jaxde_kernels.linear import product
from jaxde_kernels.masked import masked_argsort, put


def principal_axes(now: Generation, ranked: Array) -> Array:
    """As columns, the eigenvectors of the covariance of the half of the members nearest the best."""
    z = now.box.centred(now.pool.x(ranked))
    z, ranks = z - z[:1], jnp.arange(len(ranked), dtype=jnp.int32)
    distance = jnp.sum(z * z, axis=1)
    nearest = masked_argsort(distance, ranks < now.next_size, floor=jnp.zeros((), z.dtype))
    half = ranks < (now.next_size + 1) // 2
    chosen = put(jnp.zeros_like(half), nearest, half, half)[:, None]
    mean = jnp.sum(jnp.where(chosen, z, 0), axis=0, keepdims=True) / jnp.sum(half, dtype=z.dtype)
    spread = jnp.where(chosen, z - mean, 0)
    # Scaled, as the squares of a converged population's spread would underflow.
    spread /= jnp.maximum(jnp.max(jnp.abs(spread)), jnp.finfo(z.dtype).tiny)
    return jnp.linalg.eigh(product(spread.T, spread), symmetrize_input=False)[1]


def crossed_along(now: Generation, axes: Array, taken: Array, mutant: Array, x: Array) -> Array:
    """`x`, with the mutant's components along the `taken` axes."""
    side = jnp.where(now.box.half_width > 0, now.box.half_width, 1)
    components = product((mutant - x) / side, axes)
    return x + product(jnp.where(taken, components, 0), axes.T) * side
