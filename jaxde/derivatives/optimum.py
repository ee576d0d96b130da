"""Derivatives of the optimum, by the envelope and implicit function theorems. None goes through the search."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.sharding import AbstractMesh

from jaxde.core.box import Box
from jaxde.core.checks import LARGEST_COUNT
from jaxde.core.context import unguarded, with_auto_axes
from jaxde.core.fitness import Fitness
from jaxde.core.pytree import pytree, static
from jaxde.derivatives.local_problem import LocalProblem
from jaxde.derivatives.missing_tangents import missing, undefined_if
from jaxde.derivatives.sensitivity import Tangents, point_tangent, value_tangent
from jaxde.drivers.cohort import Cohort
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.fused import slice_
from jaxde.engine.record import Record
from jaxde.objective.differentiation import NOT_DIFFERENTIABLE
from jaxde.objective.traced import Objective
from jaxde_kernels.lanes import varying_over


def _zero(primal: Any) -> Any:
    floating = jnp.issubdtype(jnp.result_type(primal), jnp.inexact)
    return jnp.zeros_like(primal) if floating else zero_from_primal(primal, symbolic_zeros=True)


def _given_tangents(objective: Objective, box: Box) -> Tangents:
    """The tangents that are not known to be zero, as arrays: `jax.jvp` hands on Python's and NumPy's scalars."""

    def given(tangent: Any) -> Array | None:
        is_zero = isinstance(tangent, SymbolicZero) or jax.typeof(tangent).dtype == jax.dtypes.float0
        return None if is_zero else jnp.asarray(tangent)

    leaves = enumerate(map(given, jax.tree.leaves(objective)))
    return Tangents({i: leaf for i, leaf in leaves if leaf is not None}, given(box.lower), given(box.upper))


@pytree
class WholeSearch:
    """All runs of a call as one cohort, with their objective."""

    cohort: Cohort
    evaluation: Evaluation
    runs: int = static()
    backend: ModuleType = static()
    block: int = static()

    @property
    def suits_one_core(self) -> bool:
        """Whether a caller's `vmap` should take its searches one after another, as `runs` does on a CPU.

        That compiles sooner and runs as fast, unless the objective gains from wide batches or there are more devices.
        """
        return not self.backend.RUNS_TOGETHER and jax.device_count() == 1 and not self.evaluation.objective.is_costly


def optimum(search: WholeSearch) -> Record:
    """Run the search inside a caller's transformation. Returns each run's final record, which has derivatives."""
    return with_auto_axes(_optimum, search)


@jax.custom_jvp
def _optimum(search: WholeSearch) -> Record:
    return _search_lane_by_lane(search) if search.suits_one_core else _search(search)


@jax.jit
def _search(search: WholeSearch) -> Record:
    cohort, evaluation = search.cohort, search.evaluation
    if isinstance(cohort.mesh, AbstractMesh):
        cohort = dataclasses.replace(cohort, mesh=jax.sharding.get_abstract_mesh())
    states = varying_over(evaluation.objective.varies_over, cohort.start(0)[0])  # it may be in a caller's shard_map
    steps = jnp.int32(LARGEST_COUNT - 1)
    _, records = slice_(cohort, evaluation, steps, states, advance=search.backend.advance, block=search.block)
    if cohort.mesh is not None:
        records = jax.lax.with_sharding_constraint(records, cohort.replicated)
    return jax.tree.map(lambda leaf: leaf[: search.runs], records)


_search_lane_by_lane = sequential_vmap(_search)


@unguarded()
def _optimum_jvp(primals: tuple[WholeSearch], tangents: tuple[WholeSearch]) -> tuple[Record, Record]:
    (search,), (change,) = primals, tangents
    records, engine = _optimum(search), search.cohort.engine
    result = jax.tree.map(_zero, records)
    # The optimum does not depend on `x0`, `spread` or `target`.
    changes = _given_tangents(change.evaluation.objective, change.cohort.engine.space.box)
    if not jax.tree.leaves(changes):
        return records, result

    cause = jnp.asarray(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(changes)))
    parts = {name: missing(f"of its {name}", cause, own) for name, own in records.parts.items()}
    result = result._replace(parts=parts)
    if engine.has_keys:
        x, best = missing("with stochastic=True", cause, (records.x, records.best))
        return records, result._replace(x=x, best=best)

    objective, space = search.evaluation.objective, engine.space
    params = {i: jnp.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(objective)) if i in changes.params}
    is_feasible = records.best.reaches(jnp.array(jnp.inf))

    def of_each_run(rule: Callable[[LocalProblem, Tangents], tuple[Array, Array]]) -> Array:
        def of_run(x: Array, is_feasible: Array) -> Array:
            tangent, is_undefined = rule(LocalProblem(objective, space, params, x), changes)
            return undefined_if(is_undefined | ~is_feasible, cause, tangent)

        with objective.tracing():
            return jax.vmap(of_run)(records.x, is_feasible)

    f = of_each_run(value_tangent).astype(records.best.f.dtype)
    violation = jax.tree.map(lambda _: jnp.where(is_feasible, 0, f), records.best.violation)
    result = result._replace(best=Fitness(f, violation))
    try:
        return records, result._replace(x=of_each_run(point_tangent))
    except NOT_DIFFERENTIABLE as error:
        why = f"of x, as fun has no second derivative ({error})"
        return records, result._replace(x=missing(why, cause, records.x))


_optimum.defjvp(_optimum_jvp, symbolic_zeros=True)
