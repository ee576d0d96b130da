import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxde.operators import crossover, mutation, repair
from tests.operators.scene import scene, slots


def test_ordered_donors_are_best_middle_worst_only_where_asked():
    shuffles = np.array([*itertools.permutations([1, 2, 3]), (3, 1, 2)], np.int32)
    donors = mutation.ordered(scene(), mutation.Donors(*shuffles.T), jnp.arange(7) < 6)
    assert np.stack(donors, axis=1).tolist() == [[1, 2, 3]] * 6 + [[3, 1, 2]]


def test_toward():
    now = scene(points=[[0], [10], [7], [3]])
    mutant = mutation.toward(now, jnp.array([[2.0]]), mutation.Donors(slots(1), slots(2), slots(3)), jnp.array([0.5]))
    assert mutant == 2 + 0.5 * (10 - 2) + 0.5 * (7 - 3)


def test_binomial_crossover_takes_one_coordinate_and_a_binomial_number_of_the_rest():
    taken = np.asarray(crossover.binomial(scene(dim=5), jnp.full(20_000, 0.3, jnp.float32)))
    expected = 20_000 * stats.binom(4, 0.3).pmf(range(5))
    assert stats.chisquare(np.bincount(taken.sum(1) - 1), expected).pvalue > 1e-3
    assert stats.chisquare(taken.sum(0)).pvalue > 1e-3


def test_perturbation_is_per_trial_and_cauchy():
    noise = np.asarray(crossover.perturbed(scene(), jnp.zeros((20_000, 4)), 0.2))
    moved = (noise != 0).sum(1)
    assert set(moved) == {0, 4} and stats.binomtest(int((moved > 0).sum()), 20_000, 0.2).pvalue > 1e-3
    assert stats.kstest(noise[moved > 0].ravel(), stats.cauchy(0, 0.1).cdf).pvalue > 1e-3


def test_repairs():
    trial, parent = jnp.tile(jnp.array([[-300, 5, 150, np.nan]]), (5000, 1)), jnp.full((5000, 4), 20.0)
    assert repair.midpoint(scene(), trial, parent)[0].tolist() == [-40, 5, 60, -40]
    redrawn = np.asarray(repair.redraw(scene(), trial, parent))
    assert (redrawn[:, 1] == 5).all()
    assert stats.kstest(redrawn[:, [0, 2, 3]].ravel(), stats.uniform(-100, 200).cdf).pvalue > 1e-3


def test_labels_are_copied_from_the_donors_or_drawn_evenly():
    now = dataclasses.replace(scene(dim=2), labels=(True, False))
    mutant, first, second = (jnp.full((20_000, 2), value) for value in (0.5, 7.0, -30.0))
    labels, reals = np.asarray(mutation.with_copied_labels(now, mutant, first, second)).T
    fresh = labels[~np.isin(labels, (7, -30))]
    assert (reals == 0.5).all() and 0.2 < np.mean(labels == 7) < 0.5 and 0.4 < np.mean(labels == -30) < 0.6
    assert len(fresh) > 1000 and stats.kstest(fresh, "uniform", (-100, 200)).pvalue > 1e-3
