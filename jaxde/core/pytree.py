"""Frozen dataclasses that JAX sees through."""

import dataclasses
import types
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Class = TypeVar("Class", bound=type)

PyTree = Any


def static(**options: Any) -> Any:
    """Declare a field that is part of the structure: a new value means a new compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """Make `cls` an immutable pytree."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))
    return cls


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be checked yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def with_each(kind: type, change: Callable[[Any], Any], tree: PyTree) -> Any:
    """The tree with `change` applied to each node of this kind."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node, tree, is_leaf=lambda node: isinstance(node, kind)
    )


def described(value: Any, modules: set[str]) -> Any:
    """Something whose `repr` is the same in every process, for a tree's structure or a part of that.

    Classes and functions stand as their names. The `modules` that define them are added to that set. An object may
    name something that it is `known_by`, which then stands for it.
    """
    if isinstance(value, int | float | str | np.dtype | None):
        return value
    if isinstance(value, jax.tree_util.PyTreeDef):
        return described((value.node_data(), value.children()), modules)
    if isinstance(value, tuple | list):
        return [described(item, modules) for item in value]
    if isinstance(value, jax.sharding.Mesh):
        return value.shape_tuple, [] if value.empty else value.device_ids.tolist()
    if (known_by := getattr(value, "known_by", None)) is not None:
        return described(known_by, modules)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return described([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))], modules)
    is_named = isinstance(value, type | types.FunctionType) and "<" not in value.__qualname__
    modules.add(value.__module__ if is_named else "unknown")
    return f"{value.__module__}.{value.__qualname__}" if is_named else type(value).__name__
