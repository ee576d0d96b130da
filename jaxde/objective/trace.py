"""A function as it is now: traced afresh by JAX, with its arrays taken out, and known by what it lowers to."""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from jaxde.core.context import explicit_mesh, mesh_that_is_set, unguarded
from jaxde.core.lowering import Lowering
from jaxde.core.pytree import PyTree, pytree, static
from jaxde.objective import cost, fresh


@dataclasses.dataclass(frozen=True)
class Summary:
    """What is learnt from lowering a function for a batch of points. The defaults are those if it cannot be lowered."""

    digest: str | None = None
    """A digest that is equal for functions which compute the same, apart from what their callbacks do."""
    calls_out: bool = True
    uses_devices: bool = False
    """Whether the function shards its own work over a mesh."""
    operations: float = math.inf
    numbers: str = ""
    """A digest that leaves out names, which some libraries make anew for each trace."""
    structure: str = ""
    """A digest that also leaves out the floats."""
    data: str = ""
    """A digest that leaves out lone integers instead, as `checkify` numbers its errors anew in each trace."""
    size: int = 0
    """The length of its text."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Code:
    """Equal codes have equal values, so they may share a program that is only run. Their derivatives may differ."""

    jaxpr: Any
    """The traced function. It takes the trace's arrays, and then the function's inputs."""
    returns: PyTree
    """The shapes of the outputs."""
    mesh: Any
    """The abstract mesh with explicit axes that it was traced under."""
    set_mesh: Any
    """The mesh that `jax.set_mesh` had set, outside any transformation."""
    context: int
    summary: Summary

    @property
    def known_by(self) -> Hashable:
        """What caches know this code by, or None if its text does not settle what it computes."""
        if self.summary.digest is None or self.summary.calls_out or self.summary.uses_devices:
            return None
        return self.summary.digest, jax.tree.structure(self.returns)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self.known_by or id(self)) == (other.known_by or id(other))

    def __hash__(self) -> int:
        return hash(self.known_by or id(self))

    @functools.cached_property
    def run(self) -> Callable[..., list[Any]]:
        """The code under a `jit` of its own, so that JAX batches and differentiates it once, and no other code."""
        jaxpr = self.jaxpr

        def objective(*inputs: Any) -> list[Any]:
            return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *inputs)

        return jax.jit(objective)


@pytree
class Trace:
    """Call it as the function that it was taken from."""

    arrays: list[Any]
    """The arrays that the function closes over."""
    code: Code = static()

    @staticmethod
    def of(function: Callable[[Any, Any], PyTree], shared: PyTree, each: PyTree, context: int) -> "Trace":
        """Trace `function(shared, each)`, which will be mapped over `each`."""
        with fresh.tracing_in(context):
            # A new lambda, as JAX remembers its traces by the function's identity.
            closed, returns = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(shared, each)
        with fresh.tracing_in(context), unguarded():
            # Traced once more with its arrays as inputs, as cached programs must not keep data or tracers alive.
            arrays, inputs = list(closed.consts), jax.tree.leaves((shared, each))
            jaxpr = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))(arrays, *inputs)
            code = Code(jaxpr, returns, explicit_mesh(jaxpr.in_avals), mesh_that_is_set(), context, Summary())
            code = dataclasses.replace(code, summary=_summary(code, len(jax.tree.leaves(each))))
        fresh.note_trace(code.summary.size)
        return Trace(arrays, code)

    def __call__(self, shared: PyTree, each: PyTree) -> PyTree:
        code, run = self.code, self.code.run
        if not code.mesh.empty and jax.sharding.get_abstract_mesh() != code.mesh:
            specs = tuple(getattr(kind.sharding, "spec", PartitionSpec()) for kind in code.jaxpr.in_avals)
            run = jax.sharding.explicit_axes(run, axes=code.mesh.explicit_axes, in_sharding=specs)
        return jax.tree.unflatten(jax.tree.structure(code.returns), run(*jax.tree.leaves((self.arrays, shared, each))))


def _summary(code: Code, batched: int) -> Summary:
    """The last `batched` inputs are mapped over, as a rule for `vmap` is part of what a function computes."""
    kinds = code.jaxpr.in_avals
    axes = [None] * (len(kinds) - batched) + [0] * batched
    types = [
        jax.ShapeDtypeStruct((cost.BATCH,) * (axis == 0) + kind.shape, kind.dtype, weak_type=kind.weak_type)
        for kind, axis in zip(kinds, axes, strict=True)
    ]
    if not code.mesh.empty:
        return Summary(uses_devices=True)
    try:
        traced = jax.jit(jax.vmap(code.run, tuple(axes)), keep_unused=True).trace(*types)
        lowering = Lowering.of(traced)
    except Exception:  # as it may need the caller's named axes. If it is faulty, JAX says so when it is compiled
        return Summary()
    numbers = re.sub(r'@[\w."<>]+|backend_config.*', "", lowering.text)
    structure = re.sub(r"dense<[^>]*> : (tensor<[\dx]*b?f\d+>)", r"\1", numbers)
    data = re.sub(r"dense<[^>]*> : (tensor<i\d+>)", r"\1", numbers)
    numbers, structure, data = (hashlib.sha256(text.encode()).hexdigest() for text in (numbers, structure, data))
    uses_devices = "num_partitions = 1 " not in lowering.text or re.search(r'sdy.mesh \S+ = <\["', lowering.text)
    operations, size = cost.operations(traced, lowering), len(lowering.text)
    return Summary(lowering.digest, lowering.calls_out, bool(uses_devices), operations, numbers, structure, data, size)
