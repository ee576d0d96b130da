"""Derivatives of the optimum, by the envelope and implicit function theorems. None goes through the search."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.sharding import AbstractMesh

from jaxde.core.context import inside_transformation, unguarded, with_auto_axes
from jaxde.core.fitness import Fitness
from jaxde.many_runs.cohort import Cohort
from jaxde.many_runs.missing_tangents import missing
from jaxde.many_runs.sensitivity import Sensitivity, is_given
from jaxde.one_run.record import Record


def _zero(primal: Any) -> Any:
    floating = jnp.issubdtype(jnp.result_type(primal), jnp.inexact)
    return jnp.zeros_like(primal) if floating else zero_from_primal(primal, symbolic_zeros=True)


def optimum(cohort: Cohort) -> Record:
    """Each run's final record, for a caller that is being traced."""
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
    # The optimum does not depend on `x0` or on `target`.
    given = [leaf for leaf in jax.tree.leaves((change.objective, change.engine.space.box)) if is_given(leaf)]
    if not given:
        return records, result

    cause = jnp.asarray(sum(jnp.sum(leaf) for leaf in given))
    if cohort.engine.recorder.history:
        result = result._replace(history=missing("of its history", cause, records.history))
    if cohort.stochastic:
        x, best, stderr = missing("with stochastic=True", cause, (records.x, records.best, records.stderr))
        return records, result._replace(x=x, best=best, stderr=stderr)
    is_feasible = records.best.reaches(jnp.array(jnp.inf))

    def of_each(method: Callable[[Sensitivity, Array], Array]) -> Array:
        return jax.vmap(lambda x, flag: method(Sensitivity(cohort, change, cause, x), flag))(records.x, is_feasible)

    f = of_each(Sensitivity.value_change).astype(records.best.f.dtype)
    violation = jax.tree.map(lambda _: jnp.where(is_feasible, 0, f), records.best.violation)
    result = result._replace(best=Fitness(f, violation))
    try:
        return records, result._replace(x=of_each(Sensitivity.point_change))
    except (NotImplementedError, TypeError, ValueError) as error:
        why = f"of x, as fun has no second derivative ({error})"
        return records, result._replace(x=missing(why, cause, records.x))


_optimum.defjvp(_optimum_jvp, symbolic_zeros=True)
