"""The searches for the ends of intervals, for a JAX function and for one on the host. They are calls of `minimize`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.api.minimize import minimize
from jaxde.core.context import full_precision
from jaxde.core.on_host import OnHost
from jaxde.core.pytree import pytree
from jaxde.core.result import Result
from jaxde.core.space import Space
from jaxde.core.value import Form, Value
from jaxde.drivers.backends import backend_for
from jaxde.drivers.calling import runner
from jaxde.drivers.placement import default_device
from jaxde.inference.allowed import Allowed, Seen, probes
from jaxde.inference.ends import Budgets, Found, Task
from jaxde.inference.expansion import off_bounds
from jaxde.inference.profile import ProfileState
from jaxde.inference.rounds import Search
from jaxde.objective.host.simulator import Simulator
from jaxde.objective.traced import Objective
from jaxde.objective.values import read_value
from jaxde.stages.descent.differences import Descent
from jaxde.stages.descent.gradients import GradientDescent
from jaxde.stages.samples import Given
from jaxde.stages.spec import Job
from jaxde.stages.stage import Recipe, Stage

_FIRST_STEP = 0.01  # in half sides: short, so that a descent stays in its basin
_NO_GAIN, _IDLE_STEPS = 1e-5, 6  # of the rise to the limit: a solver's noise would keep a descent going for long


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OneDescent(Recipe):
    def recipe(self, job: Job) -> Stage[Any]:
        if job.jacobian_cost:
            return GradientDescent(job.jacobian_cost, _FIRST_STEP)
        return Descent(1, _FIRST_STEP, np.inf) if len(job.reals) else Given()

    def uses_derivatives(self, job: Job) -> bool:
        return True


def _locally(start: Any, form: Form, budgets: Budgets) -> dict[str, Any]:
    """The settings of one local fit. Under constraints, a descent may gain nothing for long on its way."""
    stops = {} if form.constraints else {"atol": _NO_GAIN, "patience": _IDLE_STEPS * (len(start) + 1)}
    return {"x0": start, "max_evals": budgets.of_fit, "algorithm": _OneDescent(), **stops}


def _minimize(goal: Any, space: Space, **settings: Any) -> Result:
    marks = {"integer": space.integer, "log": space.log, "categorical": space.labels}
    settings |= {name: np.array(flags) for name, flags in marks.items() if flags}
    return minimize(goal, space.box.lower, space.box.upper, **settings)


@pytree
class JaxSearches:
    """The searches for a JAX function. The residuals of `of` are the quantities, and both have derivatives."""

    fun: Objective
    of: Objective | None

    def _runner(self, work: Callable[..., Any], **fixed: Any) -> Callable[..., Any]:
        # The plan shapes the searches, which are traced inside these programs.
        return partial(runner(self.fun, work, backend=backend_for(default_device().platform), **fixed), self.of)

    def allowed(self, x: Array, space: Space, level: float, absolute: bool) -> Any:
        return self._runner(_allowed, level=level, absolute=absolute)(x, space)

    def seen(self, allowed: Allowed, x: Array) -> Any:
        return self._runner(_seen)(allowed, x)

    def search(self, budgets: Budgets, allowed: Allowed) -> Search:
        return partial(self._runner(_search, budgets=budgets), allowed)


@jax.custom_jvp
def _value(objective: Objective, space: Space, x: Array) -> Value:
    """The objective's value, with the derivatives that it holds, whichever mode they were taken in."""
    return objective(x)


@_value.defjvp
def _value_jvp(primals: tuple[Objective, Space, Array], tangents: tuple[Any, Any, Array]) -> tuple[Value, Value]:
    objective, space, x = primals
    value, jacobian = jax.tree.map(lambda rows: rows[0], objective.jacobians_on_rows(off_bounds(space, x)[None]))
    changes = jnp.sum(jnp.where(jnp.isfinite(jacobian), jacobian, 0) * tangents[2][None], axis=1)
    changes = jnp.pad(changes, (0, len(value.parts) - len(changes)))  # for residuals that it has left out
    f, ineq, eq, residuals = jnp.split(changes, np.cumsum([1, *value.form[:2]]))
    change = Value(f[0], ineq, eq, jnp.zeros_like(eq), None if value.residuals is None else residuals)
    return value, jax.tree.map(lambda tangent, primal: tangent.astype(primal.dtype), change, value)


def _at(fun: Objective, of: Objective | None, space: Space, x: Array) -> tuple[Value, Array]:
    """The value and the quantities. The parameters themselves are measured as they are searched."""
    with fun.tracing():
        quantities: Any = space.coordinates(x) if of is None else _value(of, space, x).residuals
        return _value(fun, space, x), quantities.astype(x.dtype)


def _allowed(fun: Objective, of: Objective | None, x: Array, space: Space, *, backend: Any, **limit: Any) -> Allowed:
    with full_precision():
        return Allowed.of(x, space, *jax.vmap(partial(_at, fun, of, space))(probes(x, space)), **limit)


def _seen(fun: Objective, of: Objective | None, allowed: Allowed, x: Array, *, backend: Any) -> Seen:
    return jax.vmap(lambda x: allowed.seen(x, *_at(fun, of, allowed.space, x)))(x)


def _search(
    fun: Objective,
    of: Objective | None,
    allowed: Allowed,
    tasks: Task,
    is_global: Array,
    *,
    budgets: Budgets,
    backend: Any,
) -> Found:
    at = partial(_at, fun, of, allowed.space)
    has_residual_slopes = fun.like.residuals is not None and not fun.like.form.constraints

    def search(goal: Any, is_due: Array, **settings: Any) -> tuple[Seen, Array, Array]:
        """Call `minimize`. A search that is not due, in a batch with some that are, stops at its first point."""
        result = _minimize(goal, allowed.space, refine=True, target=jnp.where(is_due, -jnp.inf, jnp.inf), **settings)
        return allowed.seen(result.x, *at(result.x)), result.success, result.nfev

    def globally(task: Task) -> Found:
        settings = {"x0": task.start.x, "key": task.key, "max_evals": budgets.of_global}
        return Found(*search(lambda x: allowed.farthest(*at(x), task.weights), task.is_due, **settings))

    def locally(task: Task) -> Found:
        def goes_on(profile: ProfileState) -> Array:
            return task.is_due & profile.goes_on(task.room - budgets.of_fit)

        def fit(profile: ProfileState) -> ProfileState:
            def goal(x: Array) -> Any:
                value, quantities = at(x)
                return allowed.pulled(
                    value if has_residual_slopes else value.plain(),
                    quantities,
                    task.weights,
                    profile.anchor,
                    profile.give,
                )

            found = search(goal, goes_on(profile), **_locally(profile.start, fun.like.form, budgets))
            return profile.after(allowed, task.weights, *found, budgets.of_fit)

        end = jax.lax.while_loop(goes_on, fit, ProfileState.from_point(allowed, task.start, task.weights))
        return Found(end.inside, end.has_arrived, end.nfev)

    return jax.lax.cond(is_global, jax.vmap(globally), jax.vmap(locally), tasks)


class HostSearches(NamedTuple):
    """The methods of `JaxSearches`, for a host function. Several threads may call them and share the workers."""

    fun: Simulator
    of: Simulator | None

    def _at(self, space: Space, x: np.ndarray) -> tuple[Value, np.ndarray]:
        rows = self.fun.evaluate(x, None)[0]
        assert self.fun.form is not None
        quantities = _coordinates(space, x) if self.of is None else self.of.evaluate(x, None)[0][:, 1:]
        return self.fun.form.read(np.broadcast_to(rows, (len(x), self.fun.form.width))), np.asarray(quantities)

    def _each(self, work: Callable[..., Any], space: Space, x: np.ndarray) -> Any:
        """Point by point, so that `work` is compiled for one shape."""
        rows = x, *self._at(space, x)
        each = [work(*jax.tree.map(lambda leaf, i=i: leaf[i], rows)) for i in range(len(x))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def allowed(self, x: Any, space: Space, level: float, absolute: bool) -> Any:
        return _allowed_of(x, space, *self._at(space, np.asarray(_probes(x, space))), level, absolute)

    def seen(self, allowed: Allowed, x: Any) -> Any:
        return self._each(partial(_seen_at, allowed), allowed.space, np.asarray(x))

    def search(self, budgets: Budgets, allowed: Allowed) -> Search:
        return partial(self._search_one, budgets, allowed)

    def _search_one(self, budgets: Budgets, allowed: Allowed, tasks: Task, is_global: Any) -> Found:
        task, space = jax.tree.map(lambda rows: rows[0], tasks), jax.device_get(allowed.space)

        def search(goal: Any, *more: Any, **settings: Any) -> tuple[Seen, Array, Array]:
            def on_rows(x: np.ndarray) -> Any:
                return self._each(lambda _, *at: goal(allowed, *at, task.weights, *more), space, x)

            result = _minimize(OnHost(on_rows, vectorized=True, workers=1, failures=()), space, **settings)
            return jax.tree.map(lambda rows: rows[0], self.seen(allowed, result.x[None])), result.success, result.nfev

        if is_global:
            found = Found(*search(_farthest, x0=task.start.x, key=task.key, max_evals=budgets.of_global))
        else:
            assert self.fun.form is not None
            profile = _from_point(allowed, task.start, task.weights)
            while profile.goes_on(task.room - budgets.of_fit):
                settings = _locally(np.asarray(profile.start), self.fun.form, budgets)
                profile = _after(
                    profile,
                    allowed,
                    task.weights,
                    *search(_pulled, profile.anchor, profile.give, **settings),
                    budgets.of_fit,
                )
            found = Found(profile.inside, profile.has_arrived, profile.nfev)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)


_allowed_of = jax.jit(Allowed.of, static_argnums=(4, 5))
_coordinates, _probes, _seen_at = jax.jit(Space.coordinates), jax.jit(probes), jax.jit(Allowed.seen)
_from_point, _after = jax.jit(ProfileState.from_point), jax.jit(ProfileState.after)
_farthest, _pulled = (
    jax.jit(lambda *inputs, goal=goal: read_value(goal(*inputs))) for goal in (Allowed.farthest, Allowed.pulled)
)
