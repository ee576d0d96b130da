"""The test for "significantly worse"."""

from collections.abc import Mapping

import numpy as np
from scipy import stats


def rounded(values: object) -> np.ndarray:
    """Five significant digits, and 0 under 1e-8."""
    return np.array([0.0 if abs(value) < 1e-8 else float(f"{value:.4e}") for value in np.ravel(values)])


def p_worse(ours: np.ndarray, theirs: object) -> float:
    """The one-sided p-value that `ours` are larger than a list of runs, or than a mean and deviation."""
    ours = rounded(ours)
    if not isinstance(theirs, dict):
        others = rounded(theirs)
        alike = len({*ours, *others}) == 1
        return 1.0 if alike else float(stats.mannwhitneyu(ours, others, alternative="greater").pvalue)
    (mean, spread), own_spread = rounded([theirs["mean"], theirs["sd"]]), ours.std(ddof=1)
    if spread == 0 and len(set(ours)) == 1:
        return float(ours[0] <= mean)
    summaries = ours.mean(), own_spread, len(ours), mean, spread, theirs["runs"]
    return float(stats.ttest_ind_from_stats(*summaries, equal_var=False, alternative="greater").pvalue)


def holm_rejects(p_values: Mapping[int, float]) -> list[int]:
    rejected = []
    for key in sorted(p_values, key=p_values.__getitem__):
        if p_values[key] * (len(p_values) - len(rejected)) > 0.05:
            break
        rejected.append(key)
    return sorted(rejected)
