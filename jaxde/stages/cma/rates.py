"""The weights and learning rates for a population of any size. Equation numbers are the tutorial's."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def default_population(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


def _raw_weights(ranks: Array, size: Array) -> Array:
    return jnp.log((size.astype(jnp.float32) + 1) / (2 * ranks.astype(jnp.float32) + 2))  # 49


class Rates(NamedTuple):
    size: Array
    effective: Array
    """μ_eff: how many equal weights would average as much."""
    positive: Array
    """What scales the raw weights of the better half."""
    negative: Array
    total: Array
    """The sum of all weights."""
    step_path: Array
    damping: Array
    shape_path: Array
    rank_one: Array
    rank_many: Array

    @staticmethod
    def of(size: Array, room: int, dim: int, is_diagonal: bool) -> "Rates":
        ranks = jnp.arange(room, dtype=jnp.int32)
        raw = jnp.where(ranks < size, _raw_weights(ranks, size), 0)
        better, worse = jnp.maximum(raw, 0), jnp.minimum(raw, 0)
        effective, effective_worse = (jnp.sum(half) ** 2 / jnp.sum(half**2) for half in (better, worse))
        # A diagonal has fewer numbers to learn, so it can learn faster (Ros and Hansen 2008).
        haste = (dim + 2) / 3 if is_diagonal else 1
        rank_one = haste * 2 / ((dim + 1.3) ** 2 + effective)  # 57
        rank_many = haste * 2 * (effective + 1 / effective - 1.75) / ((dim + 2) ** 2 + effective)  # 58
        rank_many = jnp.minimum(rank_many, 1 - rank_one)
        limits = [1 + rank_one / rank_many, 1 + 2 * effective_worse / (effective + 2)]  # 50, 51
        against = jnp.min(
            jnp.stack([*limits, (1 - rank_one - rank_many) / ((16 if is_diagonal else dim) * rank_many)])
        )  # 52
        step_path = (effective + 2) / (dim + effective + 3)  # 55, with pycma's 3 for its 5
        damping = 1 + step_path + 2 * jnp.maximum(jnp.sqrt((effective - 1) / (dim + 1)) - 1, 0)
        shape_path = (4 + effective / dim) / (dim + 4 + 2 * effective / dim)  # 56
        scales = 1 / jnp.sum(better), -against / jnp.sum(worse), 1 - against
        return Rates(size, effective, *scales, step_path, damping, shape_path, rank_one, rank_many)

    def weights(self, ranks: Array) -> Array:
        raw = _raw_weights(ranks, self.size)
        return raw * jnp.where(raw > 0, self.positive, self.negative)  # 53
