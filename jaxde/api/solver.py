"""The pure functions that pipelines embed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.api.keywords import OF_MINIMIZE_ALONE, OTHER_LIBRARIES, explaining_keywords
from jaxde.api.settings import Settings
from jaxde.core.context import unguarded, with_auto_axes
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.method import Method
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.result import Result
from jaxde.core.value import Value
from jaxde.drivers.calling import runner
from jaxde.drivers.placement import default_device, wants_lockstep
from jaxde.engine import footprint
from jaxde.engine.engine import Engine, State
from jaxde.engine.results import result_of
from jaxde.inputs.bounds import MISSING
from jaxde.inputs.keys import key_words, run_seed
from jaxde.inputs.region import read_region
from jaxde.objective import tolerance
from jaxde.objective.rounding import RoundingCheck
from jaxde.objective.traced import Objective
from jaxde.objective.values import read_told, read_value
from jaxde.stages.stage import Proposal
from jaxde_kernels.lanes import or_zeros, select, varying_like, zeros_of


class _Finite(NamedTuple):
    """A fitness with its infinities as a mask, so that a state does not trip a caller's `jax_debug_infs`."""

    values: Fitness
    infinite: Fitness

    @staticmethod
    def of(fitness: Fitness) -> "_Finite":
        infinite = fitness.map(lambda leaf: leaf == jnp.inf)
        return _Finite(jax.tree.map(lambda leaf, mask: jnp.where(mask, 0, leaf), fitness, infinite), infinite)

    def restored(self) -> Fitness:
        return jax.tree.map(lambda leaf, mask: jnp.where(mask, jnp.inf, leaf), *self)


def _swapped(tree: PyTree, kind: type, change: Callable[[Any], Any]) -> Any:
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node, tree, is_leaf=lambda node: isinstance(node, kind)
    )


class SolverState(NamedTuple):
    """An immutable pytree of fixed-size arrays. Its fields are not public."""

    run: State
    asked: Proposal
    x0: Array | None


def _stored(engine: Engine, run: State, asked: Proposal) -> SolverState:
    run = _swapped(run, Fitness, lambda each: _Finite.of(each) if each.f.size else each)
    return SolverState(run, asked, varying_like(lambda: run.record.running, engine.given))


def _opened(engine: Engine, state: SolverState) -> tuple[Engine, State]:
    """The engine with the `x0` that this run was given, and the run."""
    return dataclasses.replace(engine, given=state.x0), _restored(state.run)


def _restored(tree: PyTree) -> Any:
    return _swapped(tree, _Finite, _Finite.restored)


class Solver:
    """One run of `minimize`, a batch at a time. Every method is pure, and works under `jit`, `vmap` and `lax.scan`.

    A batch has a fixed number of points, of which only some may count, and is often less than a generation.

    Args:
        lower: The lower bounds: an array, a list of numbers or a pytree. Points have its structure and float type.
        upper: The upper bounds, shaped like `lower`. Either may be a scalar.
        algorithm: "auto", a name in `ALGORITHMS`, or what one of its constructors returns.
        max_evals: The budget. By default, 10,000 for each variable.
        x0: A point, or several, to join the first population. `init` may replace them.
        integer: Booleans shaped like `lower`, which mark the variables that are whole numbers.
        target: Stop at a feasible value at or under this.
        patience: Stop after this many evaluations without improving.
        history: Record the best so far at this many evenly spaced evaluation counts.
        like: An example of the objective's value, such as `fun(lower)`. `Constrained` and `Residuals` need one.
        log: Marks variables to be searched by their logarithms.
        spread: How far from `x0` to look first. With it, bounds may be infinite.
        batch_size: The number of points in a batch.
        categorical: Marks variables whose whole numbers are labels with no order.
        atol: Stop once looking elsewhere gains less than `atol + rtol * abs(fun)`.
        rtol: The relative part of that tolerance.

    Example:
        >>> solver = jaxde.Solver([-1, -1], 1, algorithm="de", max_evals=1000)
        >>> state = solver.init(key=0)
        >>> while not solver.done(state):
        ...     xs, mask, state = solver.ask(state)
        ...     state = solver.tell(state, np.sum((np.asarray(xs) - 0.5) ** 2, axis=1))
        >>> print(np.round(solver.result(state).x, 2))
        [0.5 0.5]
    """

    @explaining_keywords("Solver", OTHER_LIBRARIES | OF_MINIMIZE_ALONE)
    @unguarded()
    def __init__(
        self,
        lower: PyTree,
        upper: PyTree = MISSING,
        *,
        algorithm: str | Method = "auto",
        max_evals: float | None = None,
        x0: PyTree = None,
        integer: PyTree = None,
        target: Any = None,
        patience: float | None = None,
        history: int = 0,
        like: Any = None,
        log: PyTree = None,
        spread: PyTree = None,
        batch_size: int | None = None,
        categorical: PyTree = None,
        atol: float | None = None,
        rtol: float | None = None,
    ) -> None:
        settings = Settings(**{name: value for name, value in locals().items() if name not in ("self", "like")})
        example, device = jax.eval_shape(read_value, 0.0 if like is None else like), default_device()
        lockstep = wants_lockstep(device.platform)
        self._plan = settings.plan(example.form, settings.value_type(example), lockstep, is_watched=True)
        self._read_region = functools.partial(
            read_region, lower, upper, integer, log, spread=spread, categorical=categorical
        )
        self._engine, self._region, self._like = settings.engine(self._plan), settings.region, like
        footprint.check_states(self._engine, settings.method.population, 1, device)
        self._checks: list[Any] = []
        """Each sees the first values that are not traced, and refuses those that would mislead the search."""
        if not is_traced(space := self._region.space):
            self._checks += [RoundingCheck(space)] * (self._engine.spec.value_type == np.float32)
            self._checks += [tolerance.Watch(space)] * (example.form.equalities > 0)

    @property
    def max_steps(self) -> int:
        """A number of steps after which any run is done: a length for `lax.scan`.

        It is exact except for "auto", "cma-es", "lshade-epsin" and "mlshade-rl", and with `spread`.

        Example:
            >>> state = jax.lax.fori_loop(0, solver.max_steps, lambda _, it: solver.step(it, jnp.sum), solver.init())
            >>> print(solver.done(state))
            True
        """
        return self._plan.most_steps

    @property
    def plan(self) -> str:
        """What the search will do, as a few lines of text.

        Example:
            >>> print(solver.plan.splitlines()[1])
            differential evolution (DE, with up to 20 members)
        """
        return self._plan.description

    @unguarded()
    def init(self, key: Any = 0, x0: PyTree = None) -> SolverState:
        """Begin a run.

        Args:
            key: An integer or a JAX key. The run is run 0 of `minimize` with that key.
            x0: Starts to use in place of the solver's own `x0`, and of the same shape. They may be traced.

        Returns:
            The state before any evaluation: a pytree whose fields are not public.

        Example:
            >>> states = jax.vmap(solver.init)(jnp.arange(3))
            >>> print(solver.done(states))
            [False False False]
        """
        return _init(self._engine if x0 is None else self._starting_at(x0), key_words(key))

    def _starting_at(self, x0: PyTree) -> Engine:
        region, planned = self._read_region(x0=x0), len(self._region.x0)
        if region.layout != self._region.layout or len(region.x0) != planned:
            raise ValueError(
                f"x0 is not shaped like the solver's, which has {planned} point{'s' * (planned != 1)}: "
                "give Solver an x0 of the shape that init will get"
            )
        return dataclasses.replace(self._engine, space=region.space, given=region.x0)

    @unguarded()
    def ask(self, state: SolverState) -> tuple[PyTree, Array, SolverState]:
        """Propose the next batch.

        Args:
            state: What `init`, `tell` or `step` returned.

        Returns:
            A fixed number of points along a first axis, a mask of those that count, and the state to pass to `tell`.

        Example:
            >>> xs, mask, state = solver.ask(solver.init())
            >>> xs.shape, mask.shape
            ((20, 2), (20,))
        """
        return _ask(self._engine, state, self._region.layout)

    @unguarded()
    def tell(self, state: SolverState, values: Any) -> SolverState:
        """Learn the values of a batch.

        Args:
            state: What `ask` returned.
            values: One for each point asked, stacked or in a list. Those outside the mask are ignored.

        Returns:
            The next state.

        Example:
            >>> xs, mask, state = solver.ask(solver.init())
            >>> print(solver.result(solver.tell(state, xs[:, 0])).nfev)
            20
        """
        waiting, record = state.asked.live, state.run.record
        if not is_traced(waiting, record) and np.asarray(waiting) == 0 and np.asarray(record.running):
            raise ValueError("tell has no points to take values for: pass it the state that ask returned")
        is_checked = any(check.is_needed for check in self._checks) and not is_traced(state.asked)
        observe = functools.partial(self._check, state.asked) if is_checked else None
        return _tell(self._engine, state, read_told(values, self._like, self._engine.lanes, observe))

    def _check(self, asked: Proposal, values: Value) -> None:
        live = int(asked.live)
        points, values = jax.tree.map(lambda part: np.asarray(part)[:live], (asked.x, values))
        for check in self._checks:
            if check.is_needed:
                check.observe(points, values)

    def step(self, state: SolverState, fun: Callable[..., Any], *args: Any) -> SolverState:
        """Ask for a batch, evaluate it, and tell its values.

        Args:
            state: What `init`, `tell` or `step` returned.
            fun: A JAX function, called as `fun(x, *args)` on one point. It is not called once the run is done.
            args: Passed on to `fun`.

        Returns:
            The next state.

        Example:
            >>> print(solver.result(solver.step(solver.init(), jnp.sum)).nfev)
            20
        """
        objective = Objective.of(fun, args, self._region, (state, self._engine))
        with unguarded():
            points, mask, state = _ask(self._engine, state, self._region.layout)
            values = runner(_values, objective, points, mask)(points, mask)
            if values.form.equalities and not is_traced(values, state.asked):
                self._check(state.asked, values)
            return _tell(self._engine, state, values)

    @unguarded()
    def done(self, state: SolverState) -> Array:
        """Tell whether a run has stopped. Further steps then change nothing.

        Args:
            state: Any state of the run.

        Returns:
            A boolean array.

        Example:
            >>> print(solver.done(solver.init()))
            False
        """
        return ~state.run.record.running

    @unguarded()
    def result(self, state: SolverState) -> Result:
        """Report the best point so far.

        Args:
            state: Any state of the run.

        Returns:
            A `Result`.

        Example:
            >>> solver.result(solver.init()).message
            'still running'
        """
        return result_of(_restored(state.run.record), self._engine, self._region.layout, has_runs=False)

    @unguarded()
    def diagnostics(self, state: SolverState) -> dict[str, Any]:
        """Show what the method is doing, for people who study it. Shapes are fixed, so `lax.scan` can collect them.

        Args:
            state: Any state of the run.

        Returns:
            A dict of arrays. Every method gives `nfev`, and all but some recipes of "auto" have a population.

            - `population` and `values`: its points and their values, of which the first `size` count.
            - `diversity`: the root mean square of its variables' deviations, in sides of the box.
            - `generation` and `success_rate`, for differential evolution: the generations completed, and the share
              of the last one's trials that entered the population.
            - `mean_f`, `mean_cr`, `ordered_share`, `archive_size` and CMA-ES's `step_size`, where the method has them.
            - `phase`, if there are several: its number in `plan`.

        Example:
            >>> found = solver.diagnostics(solver.step(solver.init(), jnp.sum))
            >>> print(found["size"], found["mean_f"])
            20 0.5
        """
        return _diagnostics(self._engine, state, self._region.layout)


def _compiled(work: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(functools.wraps(work)(functools.partial(with_auto_axes, work)))


@_compiled
def _tell(engine: Engine, state: SolverState, values: Value) -> SolverState:
    (engine, run), asked = _opened(engine, state), state.asked
    form, expected = values.form.usable(engine.spec.dim), engine.spec.form
    if form.constraints != expected.constraints:
        raise ValueError(
            f"the values have {form.constraints} constraints but the solver expects {expected.constraints}: "
            "give Solver an example of the objective's value, as in like=fun(lower)"
        )
    if expected.residuals not in (0, form.residuals):
        raise ValueError(
            f"the values have {form.residuals} residuals but like has {expected.residuals}: make them agree"
        )
    counted = engine.recorder.counted(run.record, asked.x, engine.spec.fitness(values), asked.live, cost=1)
    run = engine.as_planned(Engine.tell, engine, run, asked, values if expected.residuals else values.plain())
    # The same values, but with their derivatives, which the optimiser's kernels do not pass on.
    run = run._replace(record=run.record._replace(best=counted.best, history=counted.history, first=counted.first))
    return _stored(engine, run, varying_like(lambda: run.record.running, zeros_of(asked)))


@_compiled
def _init(engine: Engine, words: Array) -> SolverState:
    run = engine.as_planned(Engine.start, engine, run_seed(words, 0))
    return _stored(engine, run, engine.as_planned(Engine.no_proposal, engine, run))


@_compiled
def _ask(engine: Engine, state: SolverState, layout: Layout) -> tuple[PyTree, Array, SolverState]:
    engine, run = _opened(engine, state)
    asked = engine.as_planned(Engine.ask, engine, run)
    mask = jnp.arange(engine.lanes, dtype=jnp.int32) < asked.live
    return layout.unflatten(asked.x), mask, state._replace(asked=select(asked.live > 0, asked, state.asked))


def _values(objective: Objective, points: PyTree, mask: Array) -> Value:
    return or_zeros(mask[0], lambda: objective.on_batch(points))


@_compiled
def _diagnostics(engine: Engine, state: SolverState, layout: Layout) -> dict[str, Any]:
    engine, run = _opened(engine, state)
    found = engine.diagnostics(run) | {"nfev": run.record.nfev}
    return found | {"population": layout.unflatten(found["population"])} if "population" in found else found
