import itertools

import numpy as np
import pytest
from scipy import stats

from jaxde.study import plots, scores, statistics
from jaxde.study.curves import Curves

NAN = np.nan


def runs(f, violation=None):
    return Curves.of(
        np.transpose(f).astype(float), None if violation is None else np.transpose(violation).astype(float)
    )


# a1 and b1 tie at 0, a1 sooner. a2 and b2 tie at 4, at the same record. All reach 4 together but b1, which is first.
A, B = runs([[9, 0, 0], [9, 4, 4]]), runs([[3, 3, 1e-9], [8, 4, 4]])


def test_cec2026_on_paper():
    accuracy, speed = scores.cec2026([A, B])
    assert accuracy.tolist() == [2.5 + 0.5, 2.5 + 0.5] and speed.tolist() == [2 + 1, 2 + 1]
    # c is feasible from the second record. d and e never are, and e gets to d's violation first.
    c, d, e = runs([[NAN, 7, 7]], [[5, 0, 0]]), runs([[NAN] * 3], [[9, 9, 2]]), runs([[NAN] * 3], [[2, 2, 1]])
    assert np.array(scores.cec2026([c, d, e])).tolist() == [[2, 0, 1], [2, 0, 1]]


def test_cec2025_on_paper():
    # The mean is 2: a1 reaches it at the second record, b1 at the third, and the others tie.
    assert scores.cec2025([A, B]).tolist() == [4 + 1.5 - 3, 3 + 1.5 - 3]
    late, slow, never = runs([[NAN, 1]], [[1, 0]]), runs([[5, 5]], [[0, 0]]), runs([[NAN, NAN]], [[2, 1]])
    assert scores.cec2025([never, slow, late], "median").tolist() == [0, 1, 2]
    assert scores.cec2025([runs([[0.7, 0.7]] * 3), runs([[9, 0.7]] * 3)]).tolist() == [9, 0]


def test_cec2026_against_a_loop_over_pairs():
    random = np.random.default_rng(0)
    violation, f = (np.minimum.accumulate(random.integers(0, top, (12, 6)), axis=1) for top in (7, 9))
    f = np.where(violation > 0, NAN, f)
    expected = np.zeros((2, 12))
    for pair in itertools.combinations(range(12), 2):
        finals = [(violation[i, -1], np.nan_to_num(f[i, -1])) for i in pair]
        worse_violation, worse_f = max(finals)
        times = [
            list(violation[i] <= worse_violation if worse_violation else f[i] <= worse_f).index(True) for i in pair
        ]
        for row, (first, second) in enumerate((finals, times)):
            expected[row, list(pair)] += [0.5, 0.5] if first == second else [first < second, second < first]
    assert 0 < (violation[:, -1] > 0).sum() < 12
    each = [runs(f[i : i + 4], violation[i : i + 4]) for i in (0, 4, 8)]
    np.testing.assert_array_equal(scores.cec2026(each), expected.reshape(2, 3, 4).sum(axis=2))


def test_the_reports_ranks_break_ties_by_spread_and_then_by_the_best():
    finals = np.array([[2, 2, 2], [1, 1, 4], [0, 3, 3], [3, 0, 3], [0, 0, 1]], float)
    assert scores.rdex_report(finals).tolist() == [2, 5, 3.5, 3.5, 1]


def test_quality_time_and_area():
    quality = Curves.pooled(
        [runs([[NAN, 7]], [[3, 0]]), runs([[NAN, NAN]], [[2, 1]]), runs([[5, 5]], [[0, 0]])]
    ).quality
    assert quality.T.tolist() == [[11, 7], [10, 9], [5, 5]]
    times, areas = statistics.anytime(quality)
    assert times.tolist() == [2, 3, 1] and areas == pytest.approx([np.log10(5) / 2, np.log10(12) / 2, 0])


def test_rank_sum_a12_and_holm():
    # All four lower: 2 of the 70 arrangements are so extreme.
    low, high = np.arange(4.0), np.arange(4.0, 8)
    assert statistics.rank_sum(low, high) == pytest.approx((2 / 70, 1))
    assert statistics.rank_sum(np.array([1, 2]), np.array([2, 3]))[1] == 3.5 / 4
    assert statistics.holm(np.array([0.04, 0.01, 0.03, 0.9])) == pytest.approx([0.09, 0.04, 0.09, 0.9])
    assert statistics.duel([low, high, low, low * 0], [high, low, high, low * 0]) == ((2, 1, 1), (0, 4, 0), 0.75)


def test_signed_rank():
    # Five differences of one sign: 2 of 32 patterns. W = 15, with mean 7.5 and variance 13.75.
    assert statistics.signed_rank(np.zeros(6), np.arange(6.0)) == pytest.approx((2 / 32, 7.5 / 13.75**0.5 / 6**0.5))
    assert statistics.signed_rank(np.ones(3), np.ones(3)) == (1, 0)


def test_friedman_and_nemenyi():
    results = np.random.default_rng(1).integers(0, 4, (14, 4)) + np.arange(4) // 2
    test = statistics.friedman(results)
    assert (test.chi_squared, test.p) == pytest.approx(tuple(stats.friedmanchisquare(*results.T)))
    assert test.critical_difference == pytest.approx(2.569 * (20 / 84) ** 0.5, rel=1e-3)
    # With two algorithms, both come down to the sign test's normal form.
    pair = statistics.friedman(np.array([[0, 1]] * 9))
    assert pair.chi_squared == 9 and pair.nemenyi[0, 1] == pytest.approx(2 * stats.norm.sf(3)) == pair.p


def test_cliques():
    assert plots.cliques([1, 1.5, 2, 2.9, 5], 1) == [(1, 2), (2, 2.9)]
