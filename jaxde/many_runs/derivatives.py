"""Derivatives of the optimum, by the envelope and implicit function theorems. None goes through the search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.sharding import AbstractMesh

from jaxde.core.box import Box
from jaxde.core.context import full_precision, inside_transformation, unguarded, with_auto_axes
from jaxde.core.fitness import Fitness
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.local_problem import NOT_DIFFERENTIABLE, LocalProblem
from jaxde.many_runs.missing_tangents import missing, undefined_if
from jaxde.many_runs.sensitivity import Tangents, point_tangent, value_tangent
from jaxde.one_run.record import Record
from jaxde.user_problem.objective import Objective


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


def optimum(cohort: Cohort) -> Record:
    """Run the search inside a caller's transformation. Returns each run's final record, which has derivatives."""
    return with_auto_axes(_optimum, cohort)


@jax.custom_jvp
def _optimum(cohort: Cohort) -> Record:
    if inside_transformation():
        return _search(cohort)
    with cohort.objective.running() as objective:  # as under `grad` alone
        return jax.block_until_ready(_search(dataclasses.replace(cohort, objective=objective)))


@jax.jit
def _search(cohort: Cohort) -> Record:
    if isinstance(cohort.mesh, AbstractMesh):
        cohort = dataclasses.replace(cohort, mesh=jax.sharding.get_abstract_mesh())
    records = cohort.advance(cohort.start(0), None).record
    if cohort.mesh is not None:
        records = jax.lax.with_sharding_constraint(records, cohort.whole)
    return jax.tree.map(lambda leaf: leaf[: cohort.live], records)


@unguarded()
def _optimum_jvp(primals: tuple[Cohort], tangents: tuple[Cohort]) -> tuple[Record, Record]:
    (cohort,), (change,) = primals, tangents
    records = _optimum(cohort)
    result = jax.tree.map(_zero, records)
    # The optimum does not depend on `x0`, `spread` or `target`.
    changes = _given_tangents(change.objective, change.engine.space.box)
    if not jax.tree.leaves(changes):
        return records, result

    cause = jnp.asarray(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(changes)))
    if cohort.engine.recorder.history:
        result = result._replace(history=missing("of its history", cause, records.history))
    if cohort.stochastic:
        x, best, stderr = missing("with stochastic=True", cause, (records.x, records.best, records.stderr))
        return records, result._replace(x=x, best=best, stderr=stderr)
    objective, space, layout = cohort.objective, cohort.engine.space, cohort.engine.layout
    params = {i: jnp.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(objective)) if i in changes.params}
    is_feasible = records.best.reaches(jnp.array(jnp.inf))

    def of_each_run(rule: Callable[[LocalProblem, Tangents], tuple[Array, Array]]) -> Array:
        def of_run(x: Array, is_feasible: Array) -> Array:
            tangent, is_undefined = rule(LocalProblem(objective, space, params, x, layout), changes)
            return undefined_if(is_undefined | ~is_feasible, cause, tangent)

        with full_precision():  # the user's own derivative rules are traced only now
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
