"""What `algorithm=` takes, and how its settings are declared and checked."""

import abc
import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxde.core.checks import number_within, whole_number
from jaxde.core.pytree import is_traced

FEWEST_MEMBERS = 4
_MOST_MEMBERS = 2**22


def setting(default: float, least: float, most: float, sizes_arrays: bool = False) -> Any:
    """Declare a real number that users may set or trace, and its range."""
    return dataclasses.field(default=default, metadata={"range": (least, most), "sizes_arrays": sizes_arrays})


def whole_setting(default: int, least: int = 1, most: int = _MOST_MEMBERS) -> Any:
    """Declare a whole number that users may set. It is compiled in."""
    return dataclasses.field(default=default, metadata={"whole": (least, most)})


def is_off(value: Any) -> bool:
    """Whether a setting is known to be 0, so that the part which it scales need not be compiled."""
    return not is_traced(value) and value == 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):  # noqa: B024
    """A way to search, with its settings."""

    population: int | None = None
    """The size of the first population. By default, the paper's."""

    takes_labels: ClassVar[bool] = True
    """Whether the method can search categorical variables without taking them as ordered."""

    def __post_init__(self) -> None:
        if self.population is not None:
            size = whole_number("population", self.population, FEWEST_MEMBERS, _MOST_MEMBERS)
            object.__setattr__(self, "population", size)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "whole" in field.metadata:
                value = whole_number(field.name, value, *field.metadata["whole"])
            elif "range" in field.metadata and not is_traced(value):
                value = number_within(field.name, value, *field.metadata["range"])
            elif "range" in field.metadata and jnp.shape(value) != ():
                raise TypeError(f"{field.name} has shape {jnp.shape(value)}: pass one number, and sweep it by jax.vmap")
            object.__setattr__(self, field.name, value)

    def with_settings(self, values: Mapping[str, Any]) -> Self:
        """A copy with these values, which are not checked."""
        method = copy.copy(self)
        vars(method).update(values)
        return method

    def _traced_fields(self) -> list[dataclasses.Field[Any]]:
        return [field for field in dataclasses.fields(self) if is_traced(getattr(self, field.name))]

    @property
    def is_traced(self) -> bool:
        """Whether any setting is, as in a sweep by `vmap`."""
        return bool(self._traced_fields())

    def is_out_of_range(self) -> Array | None:
        """Whether a traced setting is not allowed. None if there are none to check."""
        fields = [field for field in self._traced_fields() if "range" in field.metadata]
        values = [(getattr(self, field.name), *field.metadata["range"]) for field in fields]
        return ~jnp.all(jnp.stack([(least <= it) & (it <= most) for it, least, most in values])) if values else None

    def split(self) -> tuple[Self, dict[str, Any]]:
        """The method as it is compiled, and the settings that its program takes as inputs instead.

        Those are jaxde's real numbers, so that changing one compiles nothing, and whatever else is traced.
        """
        is_built_in = type(self).__module__.startswith("jaxde.")  # a variant may use any number to shape an array
        inputs, stand_ins = {}, {}
        for field in dataclasses.fields(self):
            value, limits = getattr(self, field.name), field.metadata.get("range")
            if is_traced(value):
                value = lax.stop_gradient(value)
                inputs[field.name] = jnp.clip(jnp.nan_to_num(value), *limits).astype(jnp.float32) if limits else value
            elif is_built_in and limits and not field.metadata["sizes_arrays"] and not is_off(value):
                inputs[field.name] = value
            if field.name in inputs:
                stand_ins[field.name] = limits[1] if limits else None
        return self.with_settings(stand_ins), inputs
