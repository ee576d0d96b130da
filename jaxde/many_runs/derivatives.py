"""Derivatives of the optimum, by the envelope and implicit function theorems. None goes through the search."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh

from jaxde.core.context import inside_transformation, unguarded, with_auto_axes
from jaxde.many_runs.cohort import Cohort
from jaxde.one_run.record import Record
from jaxde.user_problem.objective import evaluate

# A variable is held by a bound only within this share of half a side.
_NEAR = 0.02

# A tangent that does not exist. Using it is an error; leaving it unused is not.
_missing_p = Primitive("jaxde_missing_derivative")


def _refuse(*_: Any, why: str, like: Any) -> NoReturn:
    raise NotImplementedError(f"minimize has no derivative {why}. If none is wanted, use jax.lax.stop_gradient")


def _transpose(cotangent: Any, _: Any, **params: Any) -> list[None]:
    return [None] if isinstance(cotangent, ad.Zero) else _refuse(**params)


def _batch(args: Any, axes: Any, *, why: str, like: Any) -> tuple[Array, int]:
    stacked = like.update(shape=(args[0].shape[axes[0]], *like.shape))
    return _missing_p.bind(args[0], why=why, like=stacked), 0


_missing_p.def_impl(_refuse)
_missing_p.def_abstract_eval(lambda _, *, why, like: like)
mlir.register_lowering(_missing_p, _refuse)
ad.primitive_transposes[_missing_p] = _transpose
batching.primitive_batchers[_missing_p] = _batch


def _is_given(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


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
    given = [leaf for leaf in jax.tree.leaves((change.objective, change.engine.space)) if _is_given(leaf)]
    if not given:
        return records, result

    def missing(why: str, tree: Any) -> Any:
        cause = sum(jnp.sum(leaf) for leaf in given)
        return jax.tree.map(lambda leaf: _missing_p.bind(cause, why=why, like=jax.typeof(leaf)), tree)

    if cohort.engine.recorder.history:
        result = result._replace(history=missing("of its history", records.history))
    if cohort.engine.task.constraints or cohort.stochastic:
        why = "with stochastic=True" if cohort.stochastic else "under constraints"
        return records, result._replace(x=missing(why, records.x), best=missing(why, records.best))
    at = _Sensitivity(cohort, change)
    result = result._replace(best=type(records.best)(jax.vmap(at.value_change)(records.x).astype(records.best.f.dtype)))
    try:
        return records, result._replace(x=jax.vmap(at.point_change)(records.x))
    except (NotImplementedError, TypeError, ValueError) as error:
        return records, result._replace(x=missing(f"of x, as fun has no second derivative ({error})", records.x))


_optimum.defjvp(_optimum_jvp, symbolic_zeros=True)


class _Sensitivity:
    """How a minimum moves with the objective's arrays and with the bounds."""

    def __init__(self, cohort: Cohort, change: Cohort) -> None:
        self._objective, self._layout, self._space = cohort.objective, cohort.engine.layout, cohort.engine.space
        self._arrays_change = {i: leaf for i, leaf in enumerate(jax.tree.leaves(change.objective)) if _is_given(leaf)}
        self._arrays = {i: jnp.asarray(jax.tree.leaves(cohort.objective)[i]) for i in self._arrays_change}
        box = change.engine.space.box
        self._bounds_move = _is_given(box.lower) or _is_given(box.upper)
        self._bounds_change = [
            side if _is_given(side) else jnp.zeros(side.shape, side.dtype) for side in (box.lower, box.upper)
        ]

    def _value(self, x: Array, arrays: dict[int, Array]) -> Array:
        leaves, tree = jax.tree.flatten(self._objective)
        objective = jax.tree.unflatten(tree, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
        return jnp.asarray(evaluate(objective, self._layout.unflatten(x), None).f)

    def _along_arrays(self, function: Callable[..., Array], x: Array) -> Array:
        return jnp.asarray(jax.jvp(lambda arrays: function(x, arrays), (self._arrays,), (self._arrays_change,))[1])

    def _held(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The gradient and Hessian; which variables are held; and how those move."""
        slope = jax.grad(self._value)
        gradient, hessian, box = slope(x, self._arrays), jax.jacrev(slope)(x, self._arrays), self._space.box
        # The search ends near a bound rather than on it. The bound holds if Newton's step would cross it.
        gap = jnp.where(gradient > 0, x - box.lower, box.upper - x)
        pressed = (gap <= _NEAR * box.half_width[0]) & (gap * jnp.diagonal(hessian) <= jnp.abs(gradient))
        carried = jnp.where(
            pressed & ~self._space.whole, jnp.where(gradient > 0, self._bounds_change[0], self._bounds_change[1]), 0
        )
        return gradient, hessian, pressed | self._space.whole, carried

    def value_change(self, x: Array) -> Array:
        change = self._along_arrays(self._value, x)
        if not self._bounds_move:
            return change
        gradient, _, _, carried = self._held(x)
        return change + jnp.sum(gradient * carried)

    def point_change(self, x: Array) -> Array:
        """The free variables move so that their slopes stay 0."""
        _, hessian, held, carried = self._held(x)
        push = self._along_arrays(jax.grad(self._value), x)
        if self._bounds_move:
            push += jnp.sum(hessian * carried[None], axis=1)
        system = jnp.where(held[:, None] | held[None], jnp.eye(len(x), dtype=x.dtype), hessian)
        return jnp.where(held, carried, -jnp.linalg.solve(system, jnp.where(held, 0, push)))
