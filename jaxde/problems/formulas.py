"""How F1 to F30 are put together from the basic functions, as the organisers' evaluator does it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.problems.basic import (
    ackley,
    cigar,
    discus,
    ellipsoid,
    grie_rosen,
    griewank,
    happycat,
    hgbat,
    katsuura,
    levy,
    lunacek,
    lunacek_input,
    powers,
    rastrigin,
    root,
    rosenbrock,
    rotate,
    schaffer6,
    schaffer7,
    schwefel,
    weierstrass,
    zakharov,
)  # fmt: skip

Basic = Callable[..., Array]
Hybrid = tuple[tuple[Basic, int], ...]
"""Functions, each with its share of the coordinates in tenths."""


class Component(NamedTuple):
    formula: Basic | Hybrid
    height: float = 1
    reach: float = 1


_SCALES: dict[Basic | Hybrid, float] = {
    rosenbrock: 0.02048, rastrigin: 0.0512, schwefel: 10, weierstrass: 0.005, griewank: 6,
    katsuura: 0.05, happycat: 0.05, hgbat: 0.05, grie_rosen: 0.05,
}  # fmt: skip

_SIMPLE = (cigar, powers, zakharov, rosenbrock, rastrigin, schaffer7, lunacek, rastrigin, levy, schwefel)

_HYBRIDS: dict[int, Hybrid] = {
    11: ((zakharov, 2), (rosenbrock, 4), (rastrigin, 4)),
    12: ((ellipsoid, 3), (schwefel, 3), (cigar, 4)),
    13: ((cigar, 3), (rosenbrock, 3), (lunacek, 4)),
    14: ((ellipsoid, 2), (ackley, 2), (schaffer7, 2), (rastrigin, 4)),
    15: ((cigar, 2), (hgbat, 2), (rastrigin, 3), (rosenbrock, 3)),
    16: ((schaffer6, 2), (hgbat, 2), (rosenbrock, 3), (schwefel, 3)),
    17: ((katsuura, 1), (ackley, 2), (grie_rosen, 2), (schwefel, 2), (rastrigin, 3)),
    18: ((ellipsoid, 2), (ackley, 2), (rastrigin, 2), (hgbat, 2), (discus, 2)),
    19: ((cigar, 2), (rastrigin, 2), (grie_rosen, 2), (weierstrass, 2), (schaffer6, 2)),
    20: ((hgbat, 1), (katsuura, 1), (ackley, 2), (rastrigin, 2), (schwefel, 2), (schaffer7, 2)),
}

_COMPOSITIONS: dict[int, tuple[tuple[Basic | Hybrid, float, float], ...]] = {
    21: ((rosenbrock, 1, 10), (ellipsoid, 1e-6, 20), (rastrigin, 1, 30)),
    22: ((rastrigin, 1, 10), (griewank, 10, 20), (schwefel, 1, 30)),
    23: ((rosenbrock, 1, 10), (ackley, 10, 20), (schwefel, 1, 30), (rastrigin, 1, 40)),
    24: ((ackley, 10, 10), (ellipsoid, 1e-6, 20), (griewank, 10, 30), (rastrigin, 1, 40)),
    25: ((rastrigin, 10, 10), (happycat, 1, 20), (ackley, 10, 30), (discus, 1e-6, 40), (rosenbrock, 1, 50)),
    26: ((schaffer6, 5e-4, 10), (schwefel, 1, 20), (griewank, 10, 20), (rosenbrock, 1, 30),
         (rastrigin, 10, 40)),
    27: ((hgbat, 10, 10), (rastrigin, 10, 20), (schwefel, 2.5, 30), (cigar, 1e-26, 40),
         (ellipsoid, 1e-6, 50), (schaffer6, 5e-4, 60)),
    28: ((ackley, 10, 10), (griewank, 10, 20), (discus, 1e-6, 30), (rosenbrock, 1, 40), (happycat, 1, 50),
         (schaffer6, 5e-4, 60)),
    29: ((_HYBRIDS[15], 1, 10), (_HYBRIDS[16], 1, 30), (_HYBRIDS[17], 1, 50)),
    30: ((_HYBRIDS[15], 1, 10), (_HYBRIDS[18], 1, 30), (_HYBRIDS[19], 1, 50)),
}  # fmt: skip


def components(number: int) -> list[Component]:
    """The parts of a function, each with its own shift and matrix."""
    if number in _COMPOSITIONS:
        return [Component(*part) for part in _COMPOSITIONS[number]]
    return [Component(_HYBRIDS.get(number) or _SIMPLE[number - 1])]


def summary(number: int) -> str:
    parts = [part.formula for part in components(number)]
    names = ["hybrid" if isinstance(part, tuple) else part.__name__ for part in parts]
    if number in _HYBRIDS:
        return "hybrid of " + ", ".join(basic.__name__ for basic, _ in _HYBRIDS[number])
    return ("composition of " if len(parts) > 1 else "") + ", ".join(names)


def group_sizes(hybrid: Hybrid, dim: int) -> list[int]:
    """Shares rounded up, the last taking the rest. Where that would leave it nothing, rounded down."""
    sizes = [math.ceil(tenths * dim / 10) for _, tenths in hybrid[:-1]]
    if sum(sizes) >= dim:
        sizes = [max(tenths * dim // 10, 1) for _, tenths in hybrid[:-1]]
    return [*sizes, dim - sum(sizes)]


def _hybrid(hybrid: Hybrid, y: Array, shift: Array) -> Array:
    total, start = jnp.zeros((), y.dtype), 0
    for (basic, _), size in zip(hybrid, group_sizes(hybrid, len(y)), strict=True):
        # The evaluator's schaffer7 reads the first entries instead of its own.
        group = y[:size] if basic is schaffer7 else y[start : start + size]
        prepared = _prepared(basic, group, shift)
        total += _component(basic, prepared, prepared, shift)
        start += size
    return total


def _prepared(formula: Basic | Hybrid, y: Array, shift: Array) -> Array:
    """What a component rotates, from y = x − shift."""
    if formula is lunacek:
        return lunacek_input(y, shift)
    return _SCALES.get(formula, 1) * y


def _component(formula: Basic | Hybrid, prepared: Array, rotated: Array, shift: Array) -> Array:
    if isinstance(formula, tuple):
        return _hybrid(formula, rotated, shift)
    if formula is lunacek:
        return lunacek(prepared, rotated)
    # The evaluator's F6 rotates its input and then reads the unrotated one.
    return formula(prepared if formula is schaffer7 else rotated)


def error(number: int, x: Array, shifts: Array, matrices: Array) -> Array:
    """The function's value less its bias. A hybrid's shuffle is already in the rows of its matrix."""
    parts = components(number)
    if len(parts) == 1:
        prepared = _prepared(parts[0].formula, x - shifts[0], shifts[0])
        return _component(parts[0].formula, prepared, rotate(matrices[0], prepared), shifts[0])
    offsets = x[None] - shifts
    scales = np.array([_SCALES.get(part.formula, 1) for part in parts], x.dtype)
    prepared = scales[:, None] * offsets
    rotated = jnp.einsum("pij,pj->pi", matrices, prepared, precision="highest")
    values = [
        part.height * _component(part.formula, prepared[i], rotated[i], shifts[i]) for i, part in enumerate(parts)
    ]
    reach = np.array([part.reach for part in parts], x.dtype)
    distance = jnp.stack([jnp.sum((x - shift) ** 2) for shift in shifts])  # one sum would be a slow library call
    nearness = jnp.exp(-distance / (2 * len(x) * reach**2)) / root(jnp.where(distance > 0, distance, 1))
    weights = jnp.where(jnp.any(distance == 0), (distance == 0).astype(x.dtype), nearness)
    weights = jnp.where(jnp.any(weights > 0), weights, 1)
    levels = jnp.stack(values) + 100 * np.arange(len(parts), dtype=x.dtype)
    return jnp.sum(weights / jnp.sum(weights) * levels)
