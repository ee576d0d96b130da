"""Carrying out a listing again, on other data and perhaps under another mesh."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal
from jax.sharding import NamedSharding

from jaxde.objective.tracing.listing import JAXPRS, Listing, is_callback, opened, outline_of

_LAYOUT_HINTS = ("reshard", "sharding_constraint")


class Replay:
    """`callbacks` stand in for the listing's own, in their order. `unsharded` drops all that names a mesh."""

    def __init__(self, callbacks: Iterator[Callable[..., Any]] | None, unsharded: bool) -> None:
        self._callbacks, self._unsharded = callbacks, unsharded

    def run(self, listing: Listing, given: dict[int, Any]) -> list[Any]:
        """`given` fills the slots of the inputs and the data."""
        values = dict(given)

        def read(operands: list[Any]) -> list[Any]:
            return [operand.val if isinstance(operand, Literal) else values[operand] for operand in operands]

        for equation, operands, results in listing.steps:
            values.update(zip(results, self._apply(equation, read(operands)), strict=True))
        return read(listing.outputs)

    def _apply(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        primitive, mesh = equation.primitive, jax.sharding.get_abstract_mesh()
        if self._unsharded and primitive.name in _LAYOUT_HINTS:
            return operands
        params = {name: self._adapted(name, param) for name, param in equation.params.items()}
        # An equation's context brings back the mesh that it was traced under.
        with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh) if self._moves(mesh) else _AS_IT_IS:
            results = primitive.bind(*operands, **primitive.get_bind_params(params))
        return list(results) if primitive.multiple_results else [results]

    def _moves(self, mesh: Any) -> bool:
        return self._unsharded or not mesh.empty

    def _adapted(self, name: str, param: Any) -> Any:
        if is_callback(name, param) and self._callbacks is not None:
            return next(self._callbacks)
        if isinstance(param, JAXPRS):
            return self._retraced(param)
        if isinstance(param, tuple) and any(isinstance(item, JAXPRS) for item in param):
            items = [self._adapted(name, item) for item in param]
            return type(param)(*items) if hasattr(param, "_fields") else tuple(items)
        return None if self._unsharded and isinstance(param, NamedSharding) else param

    def _retraced(self, jaxpr: Any) -> Any:
        if not self._unsharded and self._callbacks is None:
            return jaxpr
        listing = Listing(jaxpr, hoists=False)
        if not self._unsharded and not outline_of(listing).callbacks:
            return jaxpr

        def run(*inputs: Any) -> list[Any]:
            return self.run(listing, listing.arrays | dict(zip(listing.inputs, inputs, strict=True)))

        closed = jax.make_jaxpr(run)(*(plain_type(listing.types[slot]) for slot in listing.inputs))
        return closed if hasattr(jaxpr, "consts") else opened(closed)[0]


_AS_IT_IS = contextlib.nullcontext()


def plain_type(kind: Any) -> jax.ShapeDtypeStruct:
    """An array's type without its sharding."""
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
