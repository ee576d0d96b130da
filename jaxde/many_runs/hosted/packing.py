"""A pytree as one vector for each type. A call from Python costs some microseconds for every array that it passes."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.core.pytree import PyTree

Packed = dict[str, Any]


class Packing(NamedTuple):
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    types: tuple[str, ...]

    @staticmethod
    def of(like: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(like)
        types = (jax.dtypes.canonicalize_dtype(leaf.dtype).name for leaf in leaves)
        return Packing(tree, tuple(leaf.shape for leaf in leaves), tuple(types))

    def pack(self, values: PyTree, xp: Any) -> Packed:
        pairs = list(zip(jax.tree.leaves(values), self.types, strict=True))
        return {
            kind: xp.concatenate([xp.asarray(leaf, kind).ravel() for leaf, own in pairs if own == kind])
            for kind in dict.fromkeys(self.types)
        }

    def unpack(self, packed: Packed) -> PyTree:
        leaves, ends = [], dict.fromkeys(packed, 0)
        for shape, kind in zip(self.shapes, self.types, strict=True):
            start, ends[kind] = ends[kind], ends[kind] + math.prod(shape)
            leaves.append(packed[kind][start : ends[kind]].reshape(shape))
        return self.tree.unflatten(leaves)

    def on_host(self, packed: Packed) -> PyTree:
        return self.unpack({kind: np.asarray(vector) for kind, vector in packed.items()})
