"""CEC 2017 at D = 10 in 200 rounds of 1,024, beside evosax."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from bench.studies import remembered
from bench.tables import DATA, markdown, publish

DIM, WIDTH, ROUNDS, RUNS = 10, 1024, 200, 6
FUNCTIONS, SOLVED = (1, *range(3, 31)), 1e-8


def one_of(x: Any, which: Any, problems: Any) -> Any:
    """The error, with one compiled search for all the functions."""
    return jax.lax.switch(which, [problem.__call__ for problem in problems], x)


def suite() -> list[Any]:
    return [jaxde.problems.cec2017(k, DIM) for k in FUNCTIONS]


def ours(problems: list[Any] | None = None, runs: int = RUNS) -> dict[str, list[list[float]]]:
    problems, settings = problems or suite(), {"batch_size": WIDTH, "max_evals": WIDTH * ROUNDS, "target": SOLVED}
    search = partial(jaxde.minimize, one_of, [-100.0] * DIM, 100, runs=runs, **settings)
    return {"errors": [search(args=(np.int32(which), problems)).fun.tolist() for which in range(len(problems))]}


def with_evosax(name: str, problems: list[Any] | None = None, runs: int = RUNS) -> list[list[float]]:
    from evosax import algorithms

    problems, method = problems or suite(), getattr(algorithms, name)(population_size=WIDTH, solution=jnp.zeros(DIM))
    settings = method.default_params.replace(std_init=40.0) if name == "CMA_ES" else method.default_params

    @jax.jit
    def search(key: Any, which: Any) -> Any:
        fun = jax.vmap(lambda x: one_of(x, which, problems))

        def generation(state: Any, key: Any) -> Any:
            points, state = method.ask(key, state, settings)
            values = fun(points := jnp.clip(points, -100, 100))
            return method.tell(jax.random.fold_in(key, 1), points, values, state, settings)[0], jnp.nanmin(values)

        points = jax.random.uniform(key, (WIDTH, DIM), minval=-100, maxval=100)
        first = (0.8 * points[0],) if name == "CMA_ES" else (points, fun(points))
        return jnp.nanmin(
            jax.lax.scan(generation, method.init(key, *first, settings), jax.random.split(key, ROUNDS))[1]
        )

    return [[float(search(jax.random.key(run), which)) for run in range(runs)] for which in range(len(problems))]


def share_won(own: Any, theirs: Any) -> float:
    """Of all pairs of runs. Errors that differ by no more than the competition's threshold are a draw."""
    gaps = np.maximum(own, SOLVED)[:, :, None] - np.maximum(theirs, SOLVED)[:, None, :]
    return float(np.mean(np.where(np.abs(gaps) <= SOLVED, 0.5, gaps < 0)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    own = remembered("cec-wide-auto", ours)["errors"]
    rows = [
        (label, f"{share_won(own, remembered(f'cec-wide-{name}', partial(with_evosax, name), DATA)):.1%}")
        for label, name in (("evosax's CMA-ES", "CMA_ES"), ("evosax's differential evolution", "DifferentialEvolution"))
    ]
    publish("wide", "cec", markdown(["Against", "Pairs of runs won"], rows))
