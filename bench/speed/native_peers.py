"""Compiled libraries other than minionpy, in 30 variables. Each has its own native objective, if it has one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from bench.speed.peers import CMA_BUDGET
from bench.speed.probes import BUDGET, seconds

CMA_MEMBERS = 14


def _timing(search: Callable[[], int], repeats: int) -> dict[str, float]:
    """`search` returns how many evaluations it made."""
    return {"ns": seconds(search, repeats) / search() * 1e9, "compile": 0}


def genoxide_de() -> dict[str, float]:
    import genoxide as gx

    problem = gx.problems.Rotated(gx.problems.Shifted(gx.problems.Rastrigin(30), 1), 1)
    method = gx.De(problem.genome, l_shade=BUDGET, objective="minimize", seed=1)
    return _timing(lambda: method.run(problem, evaluations=BUDGET).evaluations, 3)


def genoxide_cma() -> dict[str, float]:
    import genoxide as gx

    problem = gx.problems.HighConditionedElliptic(30)
    method = gx.Cmaes(problem.genome, population_size=CMA_MEMBERS, objective="minimize", seed=1)
    return _timing(lambda: method.run(problem, evaluations=CMA_BUDGET).evaluations, 5)


def _pygmo(name: str, cec2014: int, members: int, budget: int, **settings: Any) -> dict[str, float]:
    import pygmo as pg

    method = pg.algorithm(getattr(pg, name)(gen=budget // members - 1, ftol=0, xtol=0, seed=1, **settings))
    problem = pg.problem(pg.cec2014(cec2014, 30))
    return _timing(lambda: method.evolve(pg.population(problem, members, seed=1)).problem.get_fevals(), 3)


def pygmo_de() -> dict[str, float]:
    """CEC 2014's F9 is the shifted and rotated Rastrigin function too."""
    return _pygmo("de", 9, 100, BUDGET)


def pygmo_cma() -> dict[str, float]:
    return _pygmo("cmaes", 1, CMA_MEMBERS, CMA_BUDGET, force_bounds=True)


def _own_time(minimize: Callable[..., Any], fun: Callable[[Any], float], **settings: Any) -> dict[str, float]:
    """Less the time of as many calls of the Python function."""
    bounds, point = Bounds([-100.0] * 30, [100.0] * 30), np.ones(30)
    whole = _timing(lambda: minimize(fun, bounds=bounds, rg=np.random.default_rng(1), **settings).nfev, 3)
    return whole | {"ns": whole["ns"] - seconds(lambda: [fun(point) for _ in range(10_000)] and None, 5) * 1e5}


def fcmaes_de() -> dict[str, float]:
    from fcmaes import decpp

    return _own_time(decpp.minimize, lambda x: float(np.dot(x, x)), popsize=100, max_evaluations=BUDGET)


def fcmaes_cma() -> dict[str, float]:
    from fcmaes import cmaescpp

    weights = np.logspace(0, 8, 30)
    settings = {"popsize": CMA_MEMBERS, "max_evaluations": CMA_BUDGET}
    return _own_time(cmaescpp.minimize, lambda x: float(np.dot(weights * x, x)), **settings)
