"""Refusing pandas objects that would be matched by position against their labels."""

from typing import Any

import jax

from jaxde.core.pytree import PyTree


def check_labels(**points: PyTree) -> None:
    """Tables that stand for the same leaf of a point must list the same labels in the same order."""
    first: dict[tuple[str, int], tuple[str, list[Any]]] = {}
    for name, point in points.items():
        for path, leaf in jax.tree.leaves_with_path(point):
            at, axes = jax.tree_util.keystr(path), leaf.axes if hasattr(leaf, "iloc") else []
            for axis, index in enumerate(reversed(axes)):
                other, labels = first.setdefault((at, axis), (name, list(index)))
                if _disagree(labels, list(index)):
                    raise ValueError(
                        f"{name}{at} has the labels {list(index)}, but {other}{at} has {labels}. They are matched by "
                        f"position, so put them in one order, as in {name}{at}.reindex({other}{at}.index)"
                    )


def _disagree(some: list[Any], others: list[Any]) -> bool:
    """A table without labels of its own numbers its rows, and so goes by position."""
    is_unlabelled = list(range(len(some))) in (some, others) and set(some) != set(others)
    return some != others and not is_unlabelled
