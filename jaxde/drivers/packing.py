"""A pytree in a few arrays.

A call from Python costs some microseconds for every array that it passes, and a GPU launches a kernel for every shape
of array that a loop updates.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxde.core.pytree import PyTree, pytree, static

_WORD = np.dtype(np.uint32)


@pytree
class Packed:
    """The small leaves, end to end in a few vectors. Every array may have the same leading axes, for runs."""

    vectors: dict[str, Any]
    large: list[Any]
    tree: Any = static()
    leaves: tuple[tuple[tuple[int, ...], np.dtype] | None, ...] = static()
    """The shape and type of each one that is in a vector."""

    @staticmethod
    def of(tree: PyTree, xp: Any, largest: int, leading: int = 0) -> "Packed":
        """Pack the leaves of up to `largest` numbers, with NumPy or `jax.numpy`."""
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Any]] = {}
        large: list[Any] = []
        kinds: list[Any] = []
        for leaf in leaves:
            shape, size = leaf.shape[leading:], math.prod(leaf.shape[leading:])
            is_small = size <= largest and isinstance(leaf.dtype, np.dtype)  # and so not a random key
            kinds.append((shape, leaf.dtype) if is_small else None)
            if is_small:
                flat = xp.asarray(leaf).reshape(*leaf.shape[:leading], size)
                parts.setdefault(_vector_for(leaf.dtype), []).append(_stored(flat))
            else:
                large.append(leaf)
        vectors = {name: xp.concatenate(each, axis=-1) for name, each in parts.items()}
        return Packed(vectors, large, structure, tuple(kinds))

    def unpacked(self, on_host: bool = False) -> Any:
        """The tree again. With `on_host`, its small leaves are NumPy's."""
        vectors = {name: np.asarray(vector) if on_host else vector for name, vector in self.vectors.items()}
        leaves, large, ends = [], iter(self.large), dict.fromkeys(vectors, 0)
        for leaf in self.leaves:
            if leaf is None:
                leaves.append(next(large))
                continue
            (shape, dtype), name = leaf, _vector_for(leaf[1])
            start, ends[name] = ends[name], ends[name] + math.prod(shape)
            flat = _restored(vectors[name][..., start : ends[name]], dtype)
            leaves.append(flat.reshape((*flat.shape[:-1], *shape)))
        return self.tree.unflatten(leaves)


@functools.cache  # NumPy is slow to name a type
def _vector_for(dtype: np.dtype) -> str:
    """Flags and all types of 32 bits share one vector of words."""
    return (_WORD if dtype.itemsize == _WORD.itemsize or dtype.kind == "b" else dtype).name


def _stored(flat: Any) -> Any:
    """Words are stored inverted: XLA launches a kernel for each bare slice, but merges slices that have work to do."""
    if _vector_for(flat.dtype) != _vector_for(_WORD):
        return flat
    return ~(flat.astype(_WORD) if flat.dtype.kind == "b" else flat.view(_WORD))


def _restored(flat: Any, dtype: np.dtype) -> Any:
    if flat.dtype != _WORD:
        return flat
    return (~flat).astype(dtype) if dtype.kind == "b" else (~flat).view(dtype)
