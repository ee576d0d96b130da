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

    fun: Callable[[Any], Any]
    dim: int
    spread: float
    budget: int


def squares(dim: int) -> Problem:
    centre = np.random.default_rng(0).normal(size=dim).astype(np.float32)
    return Problem(lambda w: jnp.mean((w - centre) ** 2), dim, 0.5, 2 * dim)


def policy(name: str, inputs: int, actions: int, budget: int, hidden: int = HIDDEN) -> Problem:
    """The cost of one episode from a fixed start, under a network with two hidden layers."""
    world, physics = gymnax.make(name)
    shapes = (inputs + 1, hidden), (hidden + 1, hidden), (hidden + 1, actions)
    ends, key = np.cumsum([rows * columns for rows, columns in shapes]), jax.random.key(0)

    def cost(weights: Any) -> Any:
        layers = [part.reshape(shape) for part, shape in zip(jnp.split(weights, ends[:-1]), shapes, strict=True)]

        def step(carry: Any, _: None) -> Any:
            (signal, state), is_over = carry
            for layer in layers:
                signal = jnp.tanh(signal @ layer[:-1] + layer[-1])
            seen, state, reward, ends, *_ = world.step(key, state, jnp.argmax(signal), physics)
            return ((seen, state), is_over | ends), jnp.where(is_over, 0, -reward)

        return jnp.sum(jax.lax.scan(step, (world.reset(key, physics), False), length=STEPS)[1])

    return Problem(cost, int(ends[-1]), 0.5, budget)


def ours(problem: Problem) -> list[float]:
    start = {"x0": np.zeros(problem.dim, np.float32), "spread": problem.spread}
    return jaxde.minimize(problem.fun, -np.inf, np.inf, max_evals=problem.budget, runs=RUNS, **start).fun.tolist()


def one_plus_one(problem: Problem) -> list[float]:
    """With Rechenberg's rule of one success in five."""

    def step(carry: Any, key: Any) -> Any:
        x, value, deviation = carry
        trial = x + deviation * jax.random.normal(key, x.shape)
        wins = (tried := problem.fun(trial)) <= value
        return (
            jnp.where(wins, trial, x),
            jnp.minimum(tried, value),
            deviation * jnp.where(wins, 1.1, 1.1**-0.25),
        ), None

    first = jnp.zeros(problem.dim), problem.fun(jnp.zeros(problem.dim)), 0.3 * problem.spread
    run = jax.jit(lambda key: jax.lax.scan(step, first, jax.random.split(key, problem.budget - 1))[0][1])
    return [float(run(jax.random.key(seed))) for seed in range(RUNS)]


def separable_cma(problem: Problem) -> list[float]:
    method = Sep_CMA_ES(population_size=32, solution=jnp.zeros(problem.dim))
    settings = method.default_params.replace(std_init=0.3 * problem.spread)

    def generation(state: Any, key: Any) -> Any:
        points, state = method.ask(key, state, settings)
        return method.tell(key, points, jax.vmap(problem.fun)(points), state, settings)[0], None

    def run(key: Any) -> Any:
        first = method.init(key, jnp.zeros(problem.dim), settings)
        return jax.lax.scan(generation, first, jax.random.split(key, problem.budget // 32))[0].best_fitness

    compiled = jax.jit(run)
    return [float(compiled(jax.random.key(seed))) for seed in range(RUNS)]


def table() -> str:
    rows = []
    for name, problem in {"Squares": squares(10_000), "Acrobot": policy("Acrobot-v1", 6, 3, 3200)}.items():
        peers = (
            remembered(f"{name.lower()}-{it.__name__}", partial(it, problem), DATA)
            for it in (one_plus_one, separable_cma)
        )
        medians = (f"{np.median(each):.3g}" for each in (ours(problem), *peers))
        rows.append((name, f"{problem.dim:,}", f"{problem.budget:,}", *medians))
    return markdown(["", "Variables", "Evaluations", "jaxde", "(1+1) strategy", "Sep-CMA-ES"], rows)


if __name__ == "__main__":
    publish("kinds.md", "many", table())
