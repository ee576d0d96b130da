"""The pure functions that pipelines embed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.api.conflicts import refuse_conflicts
from jaxde.api.keywords import OF_MINIMIZE_ALONE, OTHER_LIBRARIES, explaining_keywords
from jaxde.api.settings import MARKS, Settings, Source
from jaxde.core.checks import optional_count
from jaxde.core.context import unguarded, with_auto_axes
from jaxde.core.fitness import Fitness
from jaxde.core.layout import Layout
from jaxde.core.method import Method
from jaxde.core.pytree import PyTree, is_traced, with_each
from jaxde.core.result import Result, Status
from jaxde.core.value import Form, Value
from jaxde.drivers.backends import backend_for
from jaxde.drivers.calling import run_with
from jaxde.drivers.cohort import Answer
from jaxde.drivers.evaluation import Evaluation
from jaxde.drivers.placement import default_device
from jaxde.engine import footprint
from jaxde.engine.engine import Engine, State
from jaxde.engine.estimate import EstimateRecorder
from jaxde.engine.history import HistoryRecorder
from jaxde.engine.minima import MinimaRecorder
from jaxde.engine.points import PointsRecorder
from jaxde.engine.record import Absent, Extent, Recorder
from jaxde.inputs.bounds import MISSING
from jaxde.inputs.keys import key_words, run_seed
from jaxde.inputs.region import read_region
from jaxde.objective import differentiation, tolerance
from jaxde.objective.rounding import RoundingCheck
from jaxde.objective.told import read_jacobians, read_told
from jaxde.objective.traced import Objective
from jaxde.objective.values import read_value
from jaxde.recipes.minima import then_other_minima
from jaxde.recipes.plan import Plan, plan_for
from jaxde.stages.noise.reevaluated import AuditedTarget
from jaxde.stages.rules import Rule, Target
from jaxde.stages.spec import Job
from jaxde.stages.stage import Proposal
from jaxde_kernels.lanes import select, varying_like, zeros_of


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


class SolverState(NamedTuple):
    """An immutable pytree of fixed-size arrays. Its fields are not public."""

    run: State
    asked: Proposal
    x0: Array | None


def _stored(engine: Engine, run: State, asked: Proposal) -> SolverState:
    run = with_each(Fitness, _Finite.of, run)
    return SolverState(run, asked, varying_like(lambda: run.record.running, engine.given))


def _opened(engine: Engine, state: SolverState) -> tuple[Engine, State]:
    """The engine with the `x0` that this run was given, and the run."""
    return dataclasses.replace(engine, given=state.x0), _restored(state.run)


def _restored(tree: PyTree) -> Any:
    return with_each(_Finite, _Finite.restored, tree)


@dataclasses.dataclass
class _Told(Source):
    """The source of values when the user calls `tell`, with an example of them."""

    like: Any

    def job(self, settings: Settings) -> Job:
        like, dim = jax.eval_shape(read_value, 0.0 if self.like is None else self.like), settings.region.layout.dim
        plan = backend_for(default_device().platform).JOB
        cost = differentiation.modes(like.form, dim)[0].cost * settings.refine
        return settings.job(
            like, settings.budget, batch=settings.batch_size, jacobian_cost=cost, is_watched=True, **plan
        )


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
        refine: Use derivatives too, which `step` takes and `tell` must be given.
        stochastic: The values are noisy. `step` calls `fun(x, key, *args)`, and `keys` gives your own loop those keys.
        minima: Look for distinct local minima too, and list up to this many, best first.
        keep_points: List every evaluation. The state then has room for `max_evals` of them.
        known: An earlier result's `points`, or a pair of stacked points and their values, to learn from.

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
        refine: bool = False,
        stochastic: bool = False,
        minima: int | None = None,
        keep_points: bool = False,
        known: Any = None,
    ) -> None:
        given, source = locals().copy(), like if isinstance(like, Source) else _Told(like)
        with unguarded():
            settings = Settings.read(lower, upper, given)
        space = settings.region.space
        used = given | {"integer": space.integer != space.labels or None, "categorical": space.labels}
        refuse_conflicts([name for name, value in used.items() if value is not None and value is not False])
        job, minima = source.job(settings), optional_count("minima", minima, most=10**5)
        plan = plan_for(settings.method, job, then_other_minima if minima else None)
        extent = Extent(job, settings.budget, plan.lanes, source.runs or 1, source.is_sliced)
        extent.require(0, "results")
        recorders = (
            PointsRecorder.of(keep_points, extent),  # first, as it keeps the samples that an estimate overrules
            EstimateRecorder() if stochastic else Absent(EstimateRecorder.name),
            HistoryRecorder.of(history, extent),
            MinimaRecorder.of(minima, extent),
            *(recorder_for(extent) for recorder_for in source.recorders),
        )
        with unguarded():
            self._engine = _engine_for(settings, plan, source, recorders)
        self._settings, self._plan, self._region, self._like = settings, plan, settings.region, like
        self._read_region = functools.partial(read_region, lower, upper, spread=spread, **{m: given[m] for m in MARKS})
        self._checks: list[Any] = []
        """Checks of the first values that are not traced, which refuse any that would mislead the search."""
        if isinstance(source, _Told):
            footprint.check_states(self._engine, settings.method.population, 1, default_device())
            self._checks += [RoundingCheck(space)] * (job.value_type == np.float32 and not is_traced(space))
            self._checks += [tolerance.Watch(space)] * (job.form.equalities > 0 and not is_traced(space))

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
    def keys(self, state: SolverState) -> Array:
        """Give the keys for the noise of a batch, with `stochastic=True`. Points that share one are to be compared.

        Args:
            state: What `ask` returned.

        Returns:
            A JAX key for each point.

        Example:
            >>> noisy = jaxde.Solver([-1, -1], 1, algorithm="de", max_evals=1000, stochastic=True)
            >>> xs, mask, state = noisy.ask(noisy.init())
            >>> noisy.keys(state).shape
            (20,)
        """
        if state.asked.keys is None:
            raise ValueError("this solver has no keys, as its values are not noisy: make it with stochastic=True")
        return jax.random.wrap_key_data(state.asked.keys, impl="threefry2x32")

    @unguarded()
    def tell(self, state: SolverState, values: Any, derivatives: Any = None) -> SolverState:
        """Learn the values of a batch.

        Args:
            state: What `ask` returned.
            values: One for each point asked, stacked or in a list. Those outside the mask are ignored.
            derivatives: With `refine=True`, those of the values, as `jax.vmap(jax.jacobian(fun))(xs)` gives them.

        Returns:
            The next state.

        Example:
            >>> xs, mask, state = solver.ask(solver.init())
            >>> print(solver.result(solver.tell(state, xs[:, 0])).nfev)
            20
        """
        waiting, record, rows = state.asked.live, state.run.record, self._plan.needs.jacobian_lanes
        if not is_traced(waiting, record) and np.asarray(waiting) == 0 and np.asarray(record.running):
            raise ValueError("tell has no points to take values for: pass it the state that ask returned")
        if (derivatives is not None) != self._settings.refine:
            raise ValueError("tell takes derivatives if the solver was made with refine=True, and only then")
        told = read_told(values, self._like, self._engine.lanes)
        self._check_form(told.form)
        self._check(state.asked, told)
        with np.errstate(over="ignore"):  # what is too large for JAX's floats fails its point
            jacobians = read_jacobians(derivatives, told, self._region.layout) if rows else None
            return _tell(
                self._engine, state, told, None if jacobians is None else jacobians[:rows, : self._plan.job.parts]
            )

    def _check_form(self, told: Form) -> None:
        expected, residuals = self._engine.spec.form, told.usable(self._engine.spec.dim).residuals
        if told[:2] != expected[:2]:
            raise ValueError(
                f"the values have {told.constraints} constraints but the solver expects {expected.constraints}, or "
                "other kinds: give Solver an example of the objective's value, as in like=fun(lower)"
            )
        if expected.residuals not in (0, residuals):
            raise ValueError(
                f"the values have {residuals} residuals but like has {expected.residuals}: make them agree"
            )

    def _check(self, asked: Proposal, values: Value) -> None:
        if (checks := [check for check in self._checks if check.is_needed]) and not is_traced(asked, values):
            points, values = jax.tree.map(lambda part: np.asarray(part)[: int(asked.live)], (asked.x, values))
            for check in checks:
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
        engine, spec, rows = self._engine, self._engine.spec, self._plan.needs.jacobian_lanes
        objective = Objective.of(fun, args, self._region, (state, engine), has_keys=engine.has_keys)
        self._check_form(objective.like.form)
        with unguarded():
            if rows:  # in the planned mode or else the other, but of the parts that were planned for
                mode = differentiation.modes(spec.form, spec.dim)[0]
                objective = objective.with_jacobian([mode, mode._replace(is_forward=not mode.is_forward)])
            _, mask, state = _ask(engine, state, self._region.layout)
            asked = state.asked._replace(live=state.asked.live * mask[0], notes=None)
            answer = run_with(objective, _answer, asked, spec=spec, jacobian_lanes=rows)
            if spec.form.equalities and not is_traced(answer):
                self._check(asked, spec.form.read(np.asarray(answer.rows)))
            return _tell_answer(engine, state, answer)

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
        return self._engine.result(_restored(state.run.record), self._region.layout)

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


def _engine_for(settings: Settings, plan: Plan, source: Source, recorders: tuple[Recorder, ...]) -> Engine:
    job, (_, space, _, x0), stage = plan.job, settings.region, plan.stage
    rules: list[Rule] = list(source.rules)
    faults = {Status.INVALID_SETTING: settings.method.is_out_of_range()}
    if (target := settings.target_as(job.value_type)) is not None:
        rules.insert(0, AuditedTarget(target) if job.is_noisy else Target(target))
        stage = dataclasses.replace(stage, target=target) if job.is_noisy else stage  # type: ignore[type-var]
        faults[Status.INVALID_TARGET] = target != target
    return Engine(
        space=space,
        given=x0 if len(x0) else None,
        stage=stage,
        recorders=recorders,
        rules=tuple(rules),
        budget=np.int32(settings.budget),
        end=np.int32(settings.budget),
        tolerances=settings.tolerances and np.array(settings.tolerances, job.value_type),
        known=None if settings.known is None else settings.known.for_search(job, settings.region),
        faults={status: is_bad for status, is_bad in faults.items() if is_bad is not None},
        spec=job.spec,
        lanes=plan.lanes,
        jacobian_cost=plan.needs.jacobian_cost,
        has_keys=source.has_keys or job.is_noisy,
    )


def _compiled(work: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(functools.wraps(work)(functools.partial(with_auto_axes, work)))


@_compiled
def _tell(engine: Engine, state: SolverState, values: Value, jacobians: Array | None) -> SolverState:
    """Tell a batch. Only the stage sees constants, so the result can be differentiated through the values."""
    (engine, run), asked = _opened(engine, state), state.asked
    values = values if engine.spec.form.residuals else values.plain()
    counted = engine.counted(run, asked, values)
    taught = engine.as_planned(Engine.taught, *_constant((engine, counted, asked, values, jacobians)))
    run = engine.recorded(run, asked, values, taught._replace(record=taught.record._replace(best=counted.record.best)))
    return _stored(engine, run, varying_like(lambda: run.record.running, zeros_of(asked)))


@jax.jit
def _tell_answer(engine: Engine, state: SolverState, answer: Answer) -> SolverState:
    return _tell(engine, state, engine.spec.form.read(answer.rows), answer.jacobian)


def _answer(objective: Objective, asked: Proposal, **fixed: Any) -> Answer:
    return Evaluation(objective, grain=None, **fixed)(asked)


def _constant(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if jnp.result_type(leaf).kind == "f" else leaf, tree)


@_compiled
def _init(engine: Engine, words: Array) -> SolverState:
    run = engine.as_planned(Engine.start, _constant(engine), run_seed(words, 0))
    return _stored(engine, run, engine.as_planned(Engine.no_proposal, engine, run))


@_compiled
def _ask(engine: Engine, state: SolverState, layout: Layout) -> tuple[PyTree, Array, SolverState]:
    engine, run = _opened(engine, state)
    asked = engine.as_planned(Engine.ask, *_constant((engine, run)))
    mask = jnp.arange(engine.lanes, dtype=jnp.int32) < asked.live
    return layout.unflatten(asked.x), mask, state._replace(asked=select(asked.live > 0, asked, state.asked))


@_compiled
def _diagnostics(engine: Engine, state: SolverState, layout: Layout) -> dict[str, Any]:
    engine, run = _opened(engine, state)
    found = engine.diagnostics(run) | {"nfev": run.record.nfev}
    return found | {"population": layout.unflatten(found["population"])} if "population" in found else found
