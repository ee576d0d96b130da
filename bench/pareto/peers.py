"""pymoo's problems, and the fronts that its methods find on them."""

import functools
from typing import Any
from unittest import mock

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

BUDGET, SIZE = 15_000, 100
_directions = functools.cache(lambda count: get_reference_directions("energy", count, SIZE, seed=1))
METHODS = {
    "NSGA-II": lambda _: NSGA2(pop_size=SIZE),
    "NSGA-III": lambda count: NSGA3(_directions(count), pop_size=SIZE),
    "SMS-EMOA": lambda _: SMSEMOA(pop_size=SIZE),
}


class LazyContributions:
    """Stands in for moocore's in SMS-EMOA, which takes a quarter of an hour for a run with five objectives.

    The least entry is the same. The others may be lower bounds, as a contribution only grows when a point is dropped.
    """

    def __init__(self) -> None:
        self._left, self._bounds = np.zeros(0), np.zeros(0)

    def __call__(self, f: np.ndarray, ref: np.ndarray) -> np.ndarray:
        if f.shape[1] <= 3:
            return moocore.hv_contributions(f, ref=ref)
        bounds, exact = self._bounds if np.array_equal(f, self._left) else np.full(len(f), -np.inf), set()
        while (least := int(bounds.argmin())) not in exact:
            shared = moocore.filter_dominated(np.maximum(np.delete(f, least, axis=0), f[least]))
            bounds[least] = np.prod(ref - f[least]) - moocore.hypervolume(shared, ref=ref)
            exact.add(least)
        self._left, self._bounds = np.delete(f, least, axis=0), np.delete(bounds, least)
        return bounds


def problem_named(name: str) -> Any:
    """A number after a colon is the count of objectives. The variables are then ten, or nine for DTLZ1's cousins."""
    name, _, count = name.partition(":")
    return get_problem(name, n_var=9 if "dtlz1" in name else 10, n_obj=int(count)) if count else get_problem(name)


def front_of(method: str, name: str, seed: int) -> list[list[float]]:
    problem = problem_named(name)
    with mock.patch("pymoo.algorithms.moo.sms.hv_contributions", LazyContributions()):
        found = minimize(problem, METHODS[method](problem.n_obj), ("n_evals", BUDGET), seed=seed).pop
    feasible = found.get("F")[found.get("feas")]
    kept = moocore.filter_dominated(feasible) if len(feasible) else feasible
    return [[float(f"{value:.7g}") for value in row] for row in kept]


def hypervolumes(entrants: dict[str, list[Any]]) -> dict[str, float]:
    """Each entrant's median, with the joint front of all runs scaled to the unit cube, and 1.1 as the reference."""
    joint = moocore.filter_dominated(np.vstack([front for runs in entrants.values() for front in runs if len(front)]))
    least, sides = joint.min(axis=0), np.ptp(joint, axis=0)

    def volume(front: Any) -> float:
        return moocore.hypervolume((front - least) / np.where(sides > 0, sides, 1), ref=1.1) if len(front) else 0.0

    return {name: float(np.median([volume(front) for front in runs])) for name, runs in entrants.items()}
