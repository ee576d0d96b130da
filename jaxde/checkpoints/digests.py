"""A digest of a function's extra arguments, which is the same in every process while their content is."""

import argparse
import collections
import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import io
import os
import re
import sys
import types
from collections.abc import Iterable, Mapping, Set
from typing import Any

import jax
import numpy as np

from jaxde.core.lowering import host_array

_MAX_DEPTH = 64
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_ARRAY_LABELS = ("column_names", "columns", "index", "name", "names", "dims", "unit", "units")


def digest(tree: Any) -> str:
    """Sixteen hex digits that depend on the bytes of a tree's arrays."""
    return hashlib.sha256(b"".join(host_array(leaf).tobytes() for leaf in jax.tree.leaves(tree))).hexdigest()[:16]


def digest_of_args(args: Any) -> str:
    """Sixteen hex digits that depend on the content of `args`, but not on addresses or the order of dicts and sets.

    Numbers, text, paths, arrays, tables and containers count by value, functions by their name and what they have
    captured, and other objects by their public attributes. A path stands for itself, not for the file's content.
    Whatever has no lasting content, such as a logger, a connection or a random generator, counts by its type alone.
    """
    return hashed([Encoder().encode(args)]).hex()[:16]


def hashed(parts: Iterable[Any]) -> bytes:
    total = hashlib.sha256()
    for part in parts:
        total.update(b"%d:" % len(part))
        total.update(part)
    return total.digest()


def _scalar(item: Any) -> bytes | None:
    """A stable form of a scalar, or None for anything else. NumPy's equal Python's, and a path its text."""
    if isinstance(item, enum.Enum):
        return None
    if isinstance(item, np.number | np.bool_) and not isinstance(item, np.timedelta64):
        item = item.item()
    if isinstance(item, os.PathLike):
        item = os.fspath(item)
    if isinstance(item, str):
        return b"text " + item.encode(errors="surrogatepass")
    if isinstance(item, bytes | bytearray):
        return b"bytes " + bytes(item)
    if item is None or isinstance(item, bool | float | complex):
        return repr(item).encode()
    return hex(item).encode() if isinstance(item, int) else None


class Encoder:
    """Turns objects into bytes, and visits each only once, however they refer to each other."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, bytes]] = {}  # with the object, so that its id is not used again
        self._depth = 0

    def encode(self, item: Any) -> bytes:
        if (scalar := _scalar(item)) is not None:
            return scalar
        if id(item) not in self._seen and self._depth < _MAX_DEPTH:
            self._seen[id(item)] = item, b"cycle"
            self._depth += 1
            try:
                self._seen[id(item)] = item, hashed(self._parts(item))
            except Exception:  # its own code refuses to be read, as a closed store does
                self._seen[id(item)] = item, type(item).__qualname__.encode()
            self._depth -= 1
        return self._seen.get(id(item), (item, b"too deep"))[1]

    def _parts(self, item: Any) -> list[Any]:
        if isinstance(item, Mapping):
            entries = sorted(((self.encode(key), value) for key, value in item.items()), key=lambda entry: entry[0])
            return [b"mapping", *sorted(hashed([key, self.encode(value)]) for key, value in entries)]
        if isinstance(item, Set):
            return [b"set", *sorted(map(self.encode, item))]
        if isinstance(item, tuple | list | collections.deque | collections.UserList):
            return [b"sequence", *map(self.encode, getattr(item, "_fields", ())), *map(self.encode, item)]
        if isinstance(item, jax.Array):
            is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
            item = np.asarray(jax.random.key_data(item) if is_key else item)
        if type(item) in (np.ndarray, np.memmap) or isinstance(item, np.generic):
            return self._array_parts(np.asarray(item))
        return [type(item).__qualname__.encode(), self.encode(_content(item))]

    def _array_parts(self, array: np.ndarray) -> list[Any]:
        shape, dtype = repr(array.shape).encode(), array.dtype
        if dtype.names:  # field by field, as the padding between them is arbitrary
            return [shape, self.encode({name: array[name] for name in dtype.names})]
        if dtype.kind in "OSUT":
            return [shape, *map(self.encode, array.ravel().tolist())]
        if dtype.char in "gG":  # long doubles are padded too
            return [shape, *(str(number).encode() for number in array.flat)]
        little_endian = np.ascontiguousarray(array, dtype if dtype.kind == "V" else dtype.newbyteorder("<"))
        return [shape, dtype.name.encode(), little_endian.reshape(-1).view(np.uint8)]


def _content(item: Any) -> Any:
    """What tells `item` from others of its type, in simpler objects."""
    kind = type(item)
    if isinstance(item, enum.Enum):
        return item.name, item.value
    if isinstance(item, type | types.ModuleType | types.BuiltinFunctionType | np.ufunc):
        return item.__name__
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, types.MethodType):
        return item.__name__, item.__self__
    if callable(item) and hasattr(item, "__wrapped__") and not dataclasses.is_dataclass(item):
        return inspect.unwrap(item)
    if isinstance(item, types.FunctionType):
        return item.__qualname__, item.__defaults__, item.__kwdefaults__, inspect.getclosurevars(item).nonlocals
    if dataclasses.is_dataclass(item):
        return {field.name: getattr(item, field.name, None) for field in dataclasses.fields(item) if field.compare}
    if isinstance(item, types.SimpleNamespace | argparse.Namespace):
        return vars(item)
    if isinstance(item, io.IOBase):  # a file that is read is an input, and one that is written is a log
        name = getattr(item, "name", None)
        return name if isinstance(name, str) and getattr(item, "mode", None) in ("r", "rb") else None
    if (numbers := _array_content(item)) is not None:
        return numbers
    if hasattr(kind, "close") or any(base.__module__ in ("logging", "threading", "random") for base in kind.__mro__):
        return None
    is_standard = kind.__module__.partition(".")[0] in sys.stdlib_module_names
    if not is_standard and (attributes := _public_attributes(item)):
        return attributes
    # What compares by value, such as a date or a fraction, prints that value.
    return None if kind.__eq__ is object.__eq__ else _ADDRESS.sub("", repr(item))


def _array_content(item: Any) -> Any:
    """The numbers and labels of a table or of another library's array, and None for anything else."""
    if isinstance(item, np.ma.MaskedArray):
        return np.asarray(item.filled(np.zeros(1, item.dtype)[0])), np.ma.getmaskarray(item)
    if hasattr(item, "tocsr"):
        matrix = item.tocsr(copy=True)
        matrix.sum_duplicates()
        return matrix.shape, matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    if hasattr(item, "iloc") and item.ndim == 2:  # by column, as each has a type of its own
        return item.columns, item.index, [np.asarray(column) for _, column in item.items()]
    if hasattr(item, "__array__"):
        labels = {name: getattr(item, name, None) for name in _ARRAY_LABELS}
        coordinates = {name: np.asarray(axis) for name, axis in getattr(item, "coords", {}).items()}
        return np.asarray(item), {name: label for name, label in labels.items() if not callable(label)}, coordinates
    if not hasattr(item, "close"):
        with contextlib.suppress(TypeError):
            return np.asarray(memoryview(item))
    return None


def _public_attributes(item: Any) -> dict[str, Any]:
    """Private attributes are often caches, so one counts only if it is behind a property or is a pytree's child."""
    kind, found = type(item), {}
    slots = [name for name, member in inspect.getmembers_static(kind) if inspect.ismemberdescriptor(member)]
    for name in [*getattr(item, "__dict__", ()), *slots]:
        declared = getattr(kind, name.lstrip("_"), None)
        if isinstance(declared, property) or not (name[0] == "_" or isinstance(declared, functools.cached_property)):
            found[name] = getattr(item, name, None)
    if not jax.tree_util.all_leaves([item]):
        found["pytree children"] = jax.tree.leaves(item, is_leaf=lambda node: node is not item)
    return found
