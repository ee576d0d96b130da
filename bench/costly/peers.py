"""What people use for a few hundred calls. Each takes a `Trial` and a seed, and goes on until the trial stops it."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.stats import qmc

BATCH = 8


class Spent(Exception):
    pass


def to_digits(values: Any, digits: int | None) -> Any:
    """As a program would print them."""
    return values if digits is None else np.vectorize(lambda it: float(f"{it:.{digits}g}"), otypes=[float])(values)


class Trial:
    """A function on the unit cube with a budget. It remembers the first point that had the least value."""

    def __init__(self, fun: Callable[[np.ndarray], float], dim: int, budget: int) -> None:
        self.fun, self.dim, self.budget, self.spent = fun, dim, budget, 0
        self.least, self.best = np.inf, np.full(dim, 0.5)

    def __call__(self, shares: Any) -> float:
        if self.spent == self.budget:
            raise Spent
        self.spent, value = self.spent + 1, float(self.fun(shares := np.clip(shares, 0, 1)))
        if value < self.least:
            self.least, self.best = value, shares
        return value

    def best_of(self, peer: Callable[["Trial", int], None], seed: int) -> np.ndarray:
        with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
            peer(self, seed)
        return self.best


def starts(dim: int, seed: int) -> Any:
    """Near the centre, as jaxde's first point is, and then anywhere."""
    random = np.random.default_rng(seed)
    return itertools.chain(
        [random.uniform(0.45, 0.55, dim)], (random.uniform(0.1, 0.9, dim) for _ in itertools.count())
    )


def cobyqa(trial: Trial, seed: int, **settings: Any) -> None:
    options = {"initial_tr_radius": 0.2, "final_tr_radius": 1e-8, "maxfev": 10**6}
    for start in starts(trial.dim, seed):
        optimize.minimize(trial, start, method="COBYQA", bounds=[(0, 1)] * trial.dim, options=options, **settings)


def lq_cma(trial: Trial, seed: int) -> None:
    import cma

    each, options = starts(trial.dim, seed), {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    cma.fmin_lq_surr2(trial, lambda: next(each), 0.2, options, restarts=9)


def dycors(trial: Trial, seed: int) -> None:
    """Regis and Shoemaker (2013), with their settings and with values capped at their median."""
    random, dim = np.random.default_rng(seed), trial.dim
    x = qmc.LatinHypercube(dim, rng=random).random(first := 2 * (dim + 1) + -2 * (dim + 1) % BATCH)
    y, step, streak = np.array([trial(row) for row in x]), 0.2, 0
    while True:
        model = RBFInterpolator(x, np.minimum(y, np.median(y)), kernel="cubic", degree=1, smoothing=1e-10)
        share = min(20 / dim, 1) * (1 - np.log(len(x) - first + 1) / np.log(trial.budget - first + 1))
        draws = random.random((100 * dim, dim))
        moves = (draws < share) | (draws == draws.min(axis=1, keepdims=True))
        candidates = x[y.argmin()] + step * moves * random.normal(size=draws.shape)
        candidates = np.clip(1 - np.abs(1 - np.abs(candidates)), 0, 1)
        predicted, gaps, chosen = model(candidates), cdist(candidates, x).min(axis=1), []
        for weight in np.resize([0.3, 0.5, 0.8, 0.95], BATCH):
            scores = weight * predicted / (np.ptp(predicted) or 1) - (1 - weight) * gaps / (np.ptp(gaps) or 1)
            chosen.append(candidates[np.argmin(np.where(gaps > 1e-6, scores, np.inf))])
            gaps = np.minimum(gaps, cdist(candidates, chosen[-1:])[:, 0])
        values = np.array([trial(row) for row in chosen])
        streak = max(streak, 0) + 1 if values.min() < y.min() else min(streak, 0) - 1
        if streak == 3 or -streak * BATCH >= max(dim, 5):
            step, streak = np.clip(step * 2.0 ** np.sign(streak), 0.2 / 64, 0.2), 0
        x, y = np.vstack([x, chosen]), np.append(y, values)


def tpe(trial: Trial, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True))
    cube = {str(i): optuna.distributions.FloatDistribution(0, 1) for i in range(trial.dim)}
    while True:
        for asked in [study.ask(cube) for _ in range(BATCH)]:
            study.tell(asked, trial([asked.params[name] for name in cube]))


PEERS = {"cobyqa": cobyqa, "lq-cma": lq_cma, "dycors": dycors, "tpe": tpe}
