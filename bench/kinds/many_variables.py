"""Thousands of variables with a few evaluations for each, beside a (1+1) strategy and evosax's Sep-CMA-ES."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import Sep_CMA_ES

import jaxde
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, HIDDEN, STEPS = 5, 64, 150


class Problem(NamedTuple):
    """A search from 0."""

    fun: Callable[..., Any]
    dim: int
    spread: float
    budget: int
    is_noisy: bool = False

    def verdict(self, x: Any) -> float:
        """The mean over fresh episodes."""
        keys = jax.random.split(jax.random.key(99), 200 if self.is_noisy else 1)
        return float(jnp.mean(jax.vmap(self.fun, (None, 0))(x, keys)))


def squares(dim: int) -> Problem:
    centre = np.random.default_rng(0).normal(size=dim).astype(np.float32)
    return Problem(lambda w, key=None: jnp.mean((w - centre) ** 2), dim, 0.5, 2 * dim)


def policy(name: str, inputs: int, actions: int, budget: int, is_noisy: bool, hidden: int = HIDDEN) -> Problem:
    """The cost of one episode from a fixed or a random start, under a network with two hidden layers."""
    world, physics = gymnax.make(name)
    shapes = (inputs + 1, hidden), (hidden + 1, hidden), (hidden + 1, actions)
    ends = np.cumsum([rows * columns for rows, columns in shapes])

    def cost(weights: Any, key: Any = None) -> Any:
        key = key if is_noisy else jax.random.key(0)
        layers = [part.reshape(shape) for part, shape in zip(jnp.split(weights, ends[:-1]), shapes, strict=True)]

        def step(carry: Any, _: None) -> Any:
            (signal, state), is_over = carry
            for layer in layers:
                signal = jnp.tanh(signal @ layer[:-1] + layer[-1])
            seen, state, reward, ends, *_ = world.step(key, state, jnp.argmax(signal), physics)
            return ((seen, state), is_over | ends), jnp.where(is_over, 0, -reward)

        return jnp.sum(jax.lax.scan(step, (world.reset(key, physics), False), length=STEPS)[1])

    return Problem(cost, int(ends[-1]), 0.5, budget, is_noisy)


def ours(problem: Problem) -> list[float]:
    start = {"x0": np.zeros(problem.dim, np.float32), "spread": problem.spread}
    settings = {"max_evals": problem.budget, "runs": RUNS, "stochastic": problem.is_noisy}
    return list(map(problem.verdict, jaxde.minimize(problem.fun, -np.inf, np.inf, **start, **settings).x))


def one_plus_one(problem: Problem) -> list[float]:
    """With Rechenberg's rule of one success in five."""

    def step(carry: Any, key: Any) -> Any:
        x, value, deviation = carry
        trial = x + deviation * jax.random.normal(key, x.shape)
        wins = (tried := problem.fun(trial, jax.random.fold_in(key, 1))) <= value
        return (
            jnp.where(wins, trial, x),
            jnp.minimum(tried, value),
            deviation * jnp.where(wins, 1.1, 1.1**-0.25),
        ), None

    first = jnp.zeros(problem.dim), problem.fun(jnp.zeros(problem.dim), jax.random.key(0)), 0.3 * problem.spread
    run = jax.jit(lambda key: jax.lax.scan(step, first, jax.random.split(key, problem.budget - 1))[0][0])
    return [problem.verdict(run(jax.random.key(seed))) for seed in range(RUNS)]


def separable_cma(problem: Problem) -> list[float]:
    method = Sep_CMA_ES(population_size=32, solution=jnp.zeros(problem.dim))
    settings = method.default_params.replace(std_init=0.3 * problem.spread)

    def generation(state: Any, key: Any) -> Any:
        points, state = method.ask(key, state, settings)
        values = jax.vmap(problem.fun, (0, None))(points, jax.random.fold_in(key, 1))
        return method.tell(key, points, values, state, settings)[0], None

    def run(key: Any) -> Any:
        first = method.init(key, jnp.zeros(problem.dim), settings)
        last = jax.lax.scan(generation, first, jax.random.split(key, problem.budget // 32))[0]
        return last.mean if problem.is_noisy else last.best_solution

    compiled = jax.jit(run)
    return [problem.verdict(compiled(jax.random.key(seed))) for seed in range(RUNS)]


def table() -> str:
    rows = []
    acrobot = partial(policy, "Acrobot-v1", 6, 3, 3200)
    problems = {"Squares": squares(10_000), "Acrobot": acrobot(False), "Acrobot, random starts": acrobot(True)}
    for name, problem in problems.items():
        peers = (
            remembered(f"{name.lower().replace(', random ', '-')}-{it.__name__}", partial(it, problem), DATA)
            for it in (one_plus_one, separable_cma)
        )
        medians = (f"{np.median(each):.3g}" for each in (ours(problem), *peers))
        rows.append((name, f"{problem.dim:,}", f"{problem.budget:,}", *medians))
    return markdown(["", "Variables", "Evaluations", "jaxde", "(1+1) strategy", "Sep-CMA-ES"], rows)


if __name__ == "__main__":
    publish("kinds", "many", table())
