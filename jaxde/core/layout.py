"""The structure of a user's parameters, and the flat vectors that stand for them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.pytree import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The tree, shapes and float types of a point."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The type of the flat vectors: wide enough for every leaf, and for a mutation's arithmetic."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    def unflatten(self, flat: Array) -> PyTree:
        """Vectors along the last axis as points, with the leading axes kept."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape((*flat.shape[:-1], *shape)).astype(dtype, copy=False))
            start = end
        return self.tree.unflatten(leaves)

    def unflatten_flags(self, flat: Array) -> PyTree:
        return dataclasses.replace(self, dtypes=(np.dtype(bool),) * len(self.dtypes)).unflatten(flat)

    def flatten(self, leaves: list[Any], leading: tuple[int, ...] = (), xp: Any = jnp) -> Array:
        """The inverse of `unflatten`, from a point's leaves."""
        pairs = zip(leaves, self.shapes, strict=True)
        rows = [xp.reshape(leaf, (*leading, math.prod(shape))).astype(self.dtype) for leaf, shape in pairs]
        return xp.concatenate(rows, axis=-1)

    def entry(self, index: int) -> str:
        """How a user would subscript a flat coordinate, such as `['b'][1, 0]`."""
        numbered = self.tree.unflatten(range(len(self.shapes)))
        for (path, _), shape in zip(jax.tree.leaves_with_path(numbered), self.shapes, strict=True):
            if index < math.prod(shape):
                within = [int(i) for i in np.unravel_index(index, shape)]
                return jax.tree_util.keystr(path) + (str(within) if within else "")
            index -= math.prod(shape)
        raise IndexError(index)
