"""The three things that are called a U-score, each on one problem, with a figure for each algorithm."""

import numpy as np
from scipy.stats import rankdata

from jaxde.study.curves import Curves


def first_reached(curves: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each run and level, the first record at or under it; the number of records if there is none."""
    best = np.minimum.accumulate(curves, axis=0)
    return np.array([np.searchsorted(-run, -levels, side="left") for run in best.T])


def lexical_ranks(*keys: np.ndarray) -> np.ndarray:
    """From 1 for the least, by the first key and then by the others, with ties sharing their mean rank."""
    columns = np.transpose([rankdata(key, "dense") for key in keys])
    return np.asarray(rankdata(np.unique(columns, axis=0, return_inverse=True)[1].ravel()))


def final_ranks(pool: Curves) -> np.ndarray:
    """Feasible runs by value, and then the others by violation."""
    return lexical_ranks(pool.violation[-1], pool.f[-1])


def _points(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each run's points against all the others, lower winning. It ties with itself, which is taken off."""
    return np.asarray(np.sum((own < other) + 0.5 * (own == other), axis=1) - 0.5)


def cec2026(each: list[Curves]) -> tuple[np.ndarray, np.ndarray]:
    """Accuracy and speed points, from every pair of runs."""
    pool = Curves.pooled(each)
    rank = final_ranks(pool)
    # reach[i, j]: when run i got as far as run j did in the end.
    reach = np.where(
        pool.feasible, first_reached(pool.f, pool.f[-1]), first_reached(pool.violation, pool.violation[-1])
    )
    to_the_worse = np.where(rank[:, None] <= rank, reach, np.diagonal(reach)[:, None])
    accuracy, speed = _points(rank[:, None], rank), _points(to_the_worse, to_the_worse.T)
    return accuracy.reshape(len(each), -1).sum(axis=1), speed.reshape(len(each), -1).sum(axis=1)


def cec2025(each: list[Curves], target: str = "mean") -> np.ndarray:
    """Mann and Whitney's U, with runs ranked by when they reach the mean or median final value."""
    pool = Curves.pooled(each)
    finals = pool.f[-1][np.isfinite(pool.f[-1])]
    # Clipped, as the mean of equal values can round to just under them.
    level = np.clip(getattr(np, target)(finals), finals.min(), finals.max()) if len(finals) else -np.inf
    when = first_reached(pool.f, np.array([level]))[:, 0]
    ranks = lexical_ranks(when, np.where(when < len(pool.f), 0, final_ranks(pool)))
    runs = len(ranks) // len(each)
    return np.asarray((len(ranks) + 1 - ranks).reshape(len(each), runs).sum(axis=1) - runs * (runs + 1) / 2)


def rdex_report(finals: np.ndarray) -> np.ndarray:
    """Ranks by mean, then by deviation, best and worst, from a row of final results for each algorithm."""
    finals = np.sort(finals, axis=1)  # so that the order of the runs cannot break a tie by rounding
    return lexical_ranks(finals.mean(axis=1), np.nan_to_num(finals.std(axis=1)), finals[:, 0], finals[:, -1])
