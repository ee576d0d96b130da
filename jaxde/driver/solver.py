"""The pure functions that pipelines embed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.algorithm import Algorithm
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.result import Result
from jaxde.driver import plan
from jaxde.driver.bounds import warn_if_narrowed
from jaxde.driver.engine import Engine
from jaxde.driver.keys import key_words, run_seed
from jaxde.driver.objective import Objective
from jaxde.driver.settings import build_engine
from jaxde.driver.state import Asked, State
from jaxde.driver.values import Value, read_told, read_value
from jaxde_kernels.lanes import select, varying_like


class SolverState(NamedTuple):
    """An immutable pytree of fixed-size arrays. Its fields are not public."""

    run: State
    asked: Asked


class Solver:
    """One run, a batch at a time. Every method is pure, and works under `jit`, `vmap` and `lax.scan`.

    The arguments are those of `minimize`, and `like`: an example of the objective's value, such as
    `fun(lower)`. A `Constrained` needs one, to tell how many constraints there are.
    """

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        *,
        algorithm: str | Algorithm = "auto",
        max_evals: float | None = None,
        x0: PyTree = None,
        integer: PyTree = None,
        target: Any = None,
        patience: float | None = None,
        history: int = 0,
        like: Any = None,
    ) -> None:
        warn_if_narrowed(lower=lower, upper=upper, x0=x0)
        self._like = like
        self._engine = build_engine(
            lower,
            upper,
            algorithm=algorithm,
            max_evals=max_evals,
            x0=x0,
            integer=integer,
            target=target,
            patience=patience,
            history=history,
            find_like=lambda _: jax.eval_shape(read_value, 0.0 if like is None else like),
            platform=plan.default_device().platform,
        )

    @property
    def max_steps(self) -> int:
        """A number of steps after which any run is done: a length for `lax.scan`."""
        batches = self._engine.plan
        return min(self._engine.algorithm.most_steps(batches.sizes, batches.steps), batches.sizes.budget)

    def init(self, key: Any = 0) -> SolverState:
        """The state before any evaluation. `key` is an integer or a JAX key."""
        return _init(self._engine, key_words(key))

    def ask(self, state: SolverState) -> tuple[PyTree, Array, SolverState]:
        """A fixed number of points along a first axis, a mask of those that count, and the state to tell."""
        return _ask(self._engine, state)

    def tell(self, state: SolverState, values: Any) -> SolverState:
        """Take a value for each point asked. Those outside the mask are ignored."""
        waiting, record = state.asked.live, state.run.record
        if not is_traced(waiting, record) and np.asarray(waiting) == 0 and np.asarray(record.running):
            raise ValueError("tell has no points to take values for: pass it the state that ask returned")
        return _tell(self._engine, state, read_told(values, self._like, self._engine.plan.lanes))

    def step(self, state: SolverState, fun: Callable[..., Any], *args: Any) -> SolverState:
        """Ask, evaluate `fun(x, *args)` at each point, and tell."""
        return _step(self._engine, state, Objective.of(fun, args))

    def done(self, state: SolverState) -> Array:
        """Whether the run has stopped. Further steps then change nothing."""
        return ~state.run.record.running

    def result(self, state: SolverState) -> Result:
        """The best point so far."""
        return self._engine.recorder.result(state.run.record, self._engine.layout, has_runs=False)


def _nothing_asked(run: State, like: Asked) -> SolverState:
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    return SolverState(run, varying_like(lambda: run.record.running, blank))


@jax.jit
def _init(engine: Engine, words: Array) -> SolverState:
    run = engine.start(run_seed(words, 0))
    return _nothing_asked(run, jax.eval_shape(engine.ask, run)[1])


@jax.jit
def _ask(engine: Engine, state: SolverState) -> tuple[PyTree, Array, SolverState]:
    xs, asked, run = engine.ask(state.run)
    mask = jnp.arange(engine.plan.lanes, dtype=jnp.int32) < asked.live
    return xs, mask, SolverState(run, select(asked.live > 0, asked, state.asked))


@jax.jit
def _tell(engine: Engine, state: SolverState, values: Value) -> SolverState:
    return _nothing_asked(engine.close(engine.tell(state.run, state.asked, values)), state.asked)


@jax.jit
def _step(engine: Engine, state: SolverState, objective: Objective) -> SolverState:
    xs, _, state = _ask(engine, state)
    return _tell(engine, state, objective.on_batch(xs))
