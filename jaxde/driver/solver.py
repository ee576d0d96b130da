"""The pure functions that pipelines embed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.algorithm import Algorithm
from jaxde.core.pytree import PyTree, is_traced
from jaxde.core.result import Result
from jaxde.driver import plan
from jaxde.driver.bounds import is_scalar, warn_if_narrowed
from jaxde.driver.engine import Engine, State
from jaxde.driver.keys import key_words, run_seed
from jaxde.driver.objective import Objective, describe, real_array
from jaxde.driver.settings import build_engine
from jaxde_kernels.lanes import when


class Solver:
    """One run, a batch at a time. Every method is pure, and works under `jit`, `vmap` and `lax.scan`.

    The arguments are those of `minimize`, and `like`: an example of the objective's value, which sets
    the float type that values are kept in, if it is wider than the bounds'.
    """

    def __init__(
        self,
        lower: PyTree,
        upper: PyTree,
        *,
        algorithm: str | Algorithm = "auto",
        max_evals: float | None = None,
        x0: PyTree = None,
        target: Any = None,
        patience: float | None = None,
        history: int = 0,
        like: Any = None,
    ) -> None:
        warn_if_narrowed(lower=lower, upper=upper, x0=x0)
        self._engine = build_engine(
            lower,
            upper,
            algorithm=algorithm,
            max_evals=max_evals,
            x0=x0,
            target=target,
            patience=patience,
            history=history,
            find_like=lambda _: like,
            platform=plan.default_platform(),
        )

    @property
    def max_steps(self) -> int:
        """A number of steps after which any run is done: a length for `lax.scan`."""
        return self._engine.plan.steps

    def init(self, key: Any = 0) -> State:
        """The state before any evaluation. `key` is an integer or a JAX key."""
        return _init(self._engine, key_words(key))

    def ask(self, state: State) -> tuple[PyTree, Array, State]:
        """A fixed number of points along a first axis, a mask of those that count, and the state to tell."""
        return _ask(self._engine, state)

    def tell(self, state: State, values: Any) -> State:
        """Take a value for each point asked. Those outside the mask are ignored."""
        if not is_traced(state.asked, state.record.status) and np.any(
            (state.asked == 0) & state.record.running
        ):
            raise ValueError("tell has no points to take values for: pass it the state that ask returned")
        return _tell(self._engine, state, _one_value_each(values, self._engine.plan.lanes))

    def step(self, state: State, fun: Callable[..., Any], *args: Any) -> State:
        """Ask, evaluate `fun(x, *args)` at each point, and tell."""
        return _step(self._engine, state, Objective.of(fun, args))

    def done(self, state: State) -> Array:
        """Whether the run has stopped. Further steps then change nothing."""
        return ~state.record.running

    def result(self, state: State) -> Result:
        """The best point so far."""
        return self._engine.recorder.result(state.record, self._engine.layout, has_runs=False)


@jax.jit
def _init(engine: Engine, words: Array) -> State:
    return engine.start(run_seed(words, 0))


_ask = jax.jit(Engine.ask)


@jax.jit
def _tell(engine: Engine, state: State, values: Array) -> State:
    state = engine.tell(state, values)
    return when(engine.is_complete(state), engine.close, state)


@jax.jit
def _step(engine: Engine, state: State, objective: Objective) -> State:
    xs, _, state = engine.ask(state)
    return _tell(engine, state, objective.on_batch(xs))


def _one_value_each(values: Any, lanes: int) -> Array:
    if isinstance(values, list | tuple) and all(map(is_scalar, values)):
        values = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    array = real_array(values)
    if array is None or array.shape not in ((lanes,), (lanes, 1)):
        raise ValueError(
            f"values is {describe(values)}: pass {lanes} real numbers, one for each point that ask returned, "
            "those outside the mask too"
        )
    return array.reshape(lanes)
