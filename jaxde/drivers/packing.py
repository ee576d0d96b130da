"""A pytree in a few arrays. A call from Python costs some microseconds for every array that it passes."""

import math
from typing import Any

import jax
import numpy as np

from jaxde.core.pytree import PyTree, pytree, static

_LARGEST_PACKED = 512  # a larger array would cost more to copy


@pytree
class Packed:
    """The small leaves as one vector for each type. Every array may have the same leading axes, for runs."""

    vectors: dict[str, Any]
    large: list[Any]
    tree: Any = static()
    leaves: tuple[tuple[tuple[int, ...], str | None], ...] = static()
    """Each one's shape, and its type if it is in a vector."""

    @staticmethod
    def of(tree: PyTree, xp: Any, leading: int = 0, packs: bool = True) -> "Packed":
        """Pack with NumPy or `jax.numpy`. Unless it `packs`, every leaf stays an array of its own."""
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Any]] = {}
        large, kinds = [], []
        for leaf in leaves:
            size = math.prod(leaf.shape[leading:])
            kind = leaf.dtype.name if packs and size <= _LARGEST_PACKED else None
            if kind is None:
                large.append(leaf)
            else:
                parts.setdefault(kind, []).append(xp.asarray(leaf).reshape(*leaf.shape[:leading], size))
            kinds.append((leaf.shape[leading:], kind))
        vectors = {kind: xp.concatenate(each, axis=-1) for kind, each in parts.items()}
        return Packed(vectors, large, structure, tuple(kinds))

    def unpacked(self, on_host: bool = False) -> Any:
        """The tree again. With `on_host`, its small leaves are NumPy's."""
        vectors = {kind: np.asarray(vector) if on_host else vector for kind, vector in self.vectors.items()}
        leaves, large, ends = [], iter(self.large), dict.fromkeys(vectors, 0)
        for shape, kind in self.leaves:
            if kind is None:
                leaves.append(next(large))
                continue
            start, ends[kind] = ends[kind], ends[kind] + math.prod(shape)
            leaves.append(vectors[kind][..., start : ends[kind]].reshape((*vectors[kind].shape[:-1], *shape)))
        return self.tree.unflatten(leaves)
