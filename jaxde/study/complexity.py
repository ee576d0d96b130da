"""The competitions' measure of an algorithm's own time."""

import collections
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxde.api.search import Search
from jaxde.core.method import Method

_EVALUATIONS, _BATCH = 10_000, 25


def one_of_many(x: Array, key: Array, which: Array, problems: list[Any]) -> Any:
    """Problems of one shape as one objective, so that the search is compiled once for them all."""
    return lax.switch(which, [partial(p, key=key) if p.stochastic else p.__call__ for p in problems], x)


@jax.jit
def _evaluate(points: Array, which: Array, problems: list[Any]) -> Any:
    return lax.map(lambda x: one_of_many(x, jax.random.key(0), which, problems), points, batch_size=_BATCH)


def _search(problem: Any, **settings: Any) -> Any:
    return Search(one_of_many, problem.lower, problem.upper, max_evals=_EVALUATIONS, has_keys=True, **settings).run()


def _seconds(work: Callable[[], Any]) -> float:
    """The median time of five calls, after one that compiles."""
    return float(np.median(timeit.repeat(lambda: jax.block_until_ready(work()), repeat=6, number=1)[1:]))


def measure(algorithm: str | Method, problems: list[Any]) -> dict[str, float]:
    """T1, the seconds of 10,000 evaluations, and T2, of a run of as many, each a mean over the problems."""
    alike = collections.defaultdict(list)
    for problem in problems:
        value = jax.eval_shape(one_of_many, problem.lower, jax.random.key(0), 0, [problem])
        alike[problem.lower.shape, *(leaf.shape for leaf in jax.tree.leaves(value))].append(problem)
    alone, searched = [], []
    for group in alike.values():
        for which, p in enumerate(group):
            args = np.int32(which), group
            points = np.random.default_rng(0).uniform(p.lower, p.upper, (_EVALUATIONS, len(p.lower)))
            alone.append(_seconds(partial(_evaluate, jax.device_put(points.astype(p.lower.dtype)), *args)))
            searched.append(_seconds(partial(_search, p, args=args, algorithm=algorithm)))
    t1, t2 = float(np.mean(alone)), float(np.mean(searched))
    return {"T1": t1, "T2": t2, "(T2 - T1)/T1": (t2 - t1) / t1}
