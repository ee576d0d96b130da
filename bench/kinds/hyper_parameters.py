"""Three small trainings whose settings include labels, beside random search and Optuna's TPE."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optuna

import jaxde
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

RUNS, BUDGETS, WIDEST = 16, (60, 300), 24


class Task(NamedTuple):
    loss: Callable[[dict[str, Any]], Any]
    """On held-out data, after training with these settings."""
    ranges: dict[str, tuple[float, float, str]]
    """Each setting's bounds, and its kind: real, log, integer or categorical."""

    def marks(self, kind: str) -> dict[str, bool]:
        return {name: True for name, (*_, own) in self.ranges.items() if own == kind}


def _data(seed: int, inputs: int, target: Callable[[np.ndarray], np.ndarray], noise: float) -> list[np.ndarray]:
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, (2, 64, inputs))
    y = np.stack([target(part) for part in x]) + noise * random.normal(size=(2, 64))
    return [x[0], y[0], x[1], y[1]]


def _picked(label: Any, *options: Any) -> Any:
    return jnp.stack(options)[label.astype(int)]


def network(p: dict[str, Any]) -> Any:
    x, y, x_held, y_held = _data(0, 2, lambda x: np.sin(2 * x[:, 0]) * x[:, 1], 0.2)
    random = np.random.default_rng(1)
    first = random.normal(size=(2, WIDEST)), random.normal(size=WIDEST), 0.1 * random.normal(size=WIDEST)

    def predict(weights: Any, x: Any) -> Any:
        z = x @ weights[0] + weights[1]
        hidden = _picked(p["activation"], jnp.tanh(z), jax.nn.sigmoid(z), jax.nn.relu(z))
        return (hidden * (jnp.arange(WIDEST) < p["width"])) @ weights[2]

    def step(_: Any, carry: Any) -> Any:
        weights, speeds = carry
        slopes = jax.grad(lambda weights: jnp.mean((predict(weights, x) - y) ** 2))(weights)
        speeds = jax.tree.map(lambda v, g, w: 0.9 * v + g + p["decay"] * w, speeds, slopes, weights)
        return jax.tree.map(lambda w, v: w - p["rate"] * v, weights, speeds), speeds

    weights = jax.lax.fori_loop(0, 100, step, (first, jax.tree.map(jnp.zeros_like, first)))[0]
    return jnp.mean((predict(weights, x_held) - y_held) ** 2)


def kernel_ridge(p: dict[str, Any]) -> Any:
    x, y, x_held, y_held = _data(2, 4, lambda x: np.abs(x[:, 0]) + np.sin(2 * x[:, 1]), 0.1)
    scales = jnp.stack([1.0, p["second"], p["others"], p["others"]]) / p["length"]

    def kernel(a: Any) -> Any:
        r = jnp.sqrt(jnp.sum(((a[:, None] - x[None]) * scales) ** 2, axis=2))
        polynomial = (1 + (a * scales) @ (x * scales).T) ** p["degree"]
        return _picked(p["kernel"], jnp.exp(-r), polynomial, jnp.exp(-r * r), 1 / (1 + r * r))

    return jnp.mean((kernel(x_held) @ jnp.linalg.solve(kernel(x) + p["ridge"] * jnp.eye(len(x)), y) - y_held) ** 2)


def boosting(p: dict[str, Any]) -> Any:
    """Stumps on a grid of thresholds, with outliers in the training data. Its loss is constant in pieces."""
    x, y, x_held, y_held = _data(3, 3, lambda x: np.sign(x[:, 0]) + 0.5 * x[:, 1] ** 2, 0.2)
    y, cuts = y + 8 * (np.arange(len(y)) % 11 == 0), -2 + 4 * jnp.arange(1, 13) / (p["cuts"] + 1)
    sides, sides_held = (
        jnp.concatenate([below := (z[:, :, None] < cuts).reshape(len(z), -1), ~below], axis=1) for z in (x, x_held)
    )
    counts = jnp.sum(sides, axis=0)

    def step(number: Any, fits: Any) -> Any:
        errors = y - fits[0]
        sums = _picked(p["loss"], jnp.sign(errors), errors, jnp.clip(errors, -p["clip"], p["clip"])) @ sides
        best = jnp.argmax(jnp.where(counts >= p["leaf"], sums**2 / jnp.maximum(counts, 1), 0))
        rise = (number < p["rounds"]) * p["rate"] * sums[best] / jnp.maximum(counts[best], 1)
        return fits[0] + rise * sides[:, best], fits[1] + rise * sides_held[:, best]

    return jnp.mean((jax.lax.fori_loop(0, 80, step, (0 * y, 0 * y_held))[1] - y_held) ** 2)


TASKS = {
    "A network": Task(
        network,
        {
            "rate": (1e-4, 1, "log"),
            "decay": (1e-7, 0.1, "log"),
            "width": (2, WIDEST, "integer"),
            "activation": (0, 2, "categorical"),
        },
    ),
    "Kernel ridge": Task(
        kernel_ridge,
        {
            **dict.fromkeys(("length", "second", "others"), (0.01, 100, "log")),
            "ridge": (1e-6, 10, "log"),
            "degree": (1, 5, "integer"),
            "kernel": (0, 3, "categorical"),
        },
    ),
    "Boosted stumps": Task(
        boosting,
        {
            "rate": (0.01, 2, "log"),
            "clip": (0.05, 10, "log"),
            "rounds": (5, 80, "integer"),
            "cuts": (1, 12, "integer"),
            "leaf": (1, 30, "integer"),
            "loss": (0, 2, "categorical"),
        },
    ),
}


def ours(task: Task) -> list[list[float]]:
    lower, upper = ({name: float(sides[i]) for name, sides in task.ranges.items()} for i in (0, 1))
    marks = {kind: task.marks(kind) for kind in ("log", "integer", "categorical")}
    return [jaxde.minimize(task.loss, lower, upper, max_evals=n, runs=RUNS, **marks).fun.tolist() for n in BUDGETS]


def with_optuna(sampler: Any, task: Task) -> list[list[float]]:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    loss = jax.jit(task.loss)

    def suggested(trial: Any, name: str, low: float, high: float, kind: str) -> float:
        if kind == "categorical":
            return float(trial.suggest_categorical(name, list(range(int(high) + 1))))
        if kind == "integer":
            return float(trial.suggest_int(name, low, high))
        return trial.suggest_float(name, low, high, log=kind == "log")

    def objective(trial: Any) -> float:
        value = loss({name: suggested(trial, name, *about) for name, about in task.ranges.items()})
        return float(np.nan_to_num(value, nan=1e30, posinf=1e30))

    studies = [optuna.create_study(sampler=sampler(seed=seed)) for seed in range(RUNS)]
    for study in studies:
        study.optimize(objective, n_trials=BUDGETS[-1])
    return [[min(trial.value for trial in study.trials[:n]) for study in studies] for n in BUDGETS]


def table() -> str:
    samplers = {"random": optuna.samplers.RandomSampler, "tpe": optuna.samplers.TPESampler}
    peers = [
        remembered(f"hyper-{name}", lambda it=it: {k: with_optuna(it, task) for k, task in TASKS.items()}, DATA)
        for name, it in samplers.items()
    ]
    own, rows = {name: ours(task) for name, task in TASKS.items()}, []
    for name, (i, budget) in itertools.product(TASKS, enumerate(BUDGETS)):
        losses = [np.array(entrant[name][i]) for entrant in (own, *peers)]
        won = (np.mean(np.sign(theirs[None] - losses[0][:, None]) + 1) / 2 for theirs in losses[1:])
        rows.append((name, budget, *(f"{np.median(each):.4f}" for each in losses), *(f"{share:.0%}" for share in won)))
    return markdown(["Task", "Trainings", "jaxde", "Random", "TPE", "Pairs won against random", "Against TPE"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    publish("kinds", "hyper", table())
