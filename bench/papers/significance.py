"""The test for "significantly worse", on jaxde's own statistics."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from jaxde.study.curves import ZERO_ERROR
from jaxde.study.statistics import ALPHA, holm, rank_sum


def rounded(values: object, digits: int = 5) -> np.ndarray:
    """To so many significant digits, and 0 under 1e-8."""
    return np.array(
        [0.0 if abs(value) < ZERO_ERROR else float(f"{value:.{digits - 1}e}") for value in np.ravel(values)]
    )


def p_worse(ours: np.ndarray, theirs: object) -> float:
    """The one-sided p-value that `ours` are larger than a list of runs, or than a mean and deviation."""
    ours = rounded(ours)
    if not isinstance(theirs, dict):
        return rank_sum(ours, rounded(theirs), "greater")[0]
    mean, spread = rounded([theirs["mean"], theirs["sd"]])
    if spread == 0 and len(set(ours)) == 1:
        return float(ours[0] <= mean)
    summaries = ours.mean(), ours.std(ddof=1), len(ours), mean, spread, theirs["runs"]
    return float(stats.ttest_ind_from_stats(*summaries, equal_var=False, alternative="greater").pvalue)


def p_differs_from_print(ours: np.ndarray, mean: float, spread: float | None, runs: int) -> float:
    """Welch's two-sided p-value against a mean printed to three digits. Our spread stands in for a missing one."""
    ours, (mean,) = rounded(ours, 12), rounded(mean)
    slack = 0.005 * 10 ** np.floor(np.log10(abs(mean))) if mean else 0
    nearest, own_spread = np.clip(ours.mean(), mean - slack, mean + slack), ours.std(ddof=1)
    spread = own_spread if spread is None else spread
    if own_spread == spread == 0:
        return float(nearest == ours.mean())
    return float(stats.ttest_ind_from_stats(ours.mean(), own_spread, len(ours), nearest, spread, runs, False).pvalue)


def holm_rejects(p_values: Mapping[int, float]) -> list[int]:
    return [key for key, p in zip(p_values, holm(np.array(list(p_values.values()))), strict=True) if p < ALPHA]


def listed(letter: str, numbers: list[int]) -> str:
    return ", ".join(f"{letter}{k}" for k in numbers) or "none"
