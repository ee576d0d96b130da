"""Dominance, thinning and the archive, against brute force and moocore."""

import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from jaxde.engine.archive import chosen, merged
from jaxde.operators.dominance import Solutions, scaled, thinned
from jaxde.operators.hypervolume import greedy_subset

pytestmark = pytest.mark.quick


def solutions(f, violation=0.0):
    f = jnp.asarray(f, float)
    return Solutions(
        jnp.arange(len(f), dtype=float)[:, None], f, jnp.broadcast_to(jnp.asarray(violation, float), len(f))
    )


def on_a_sphere(count, objectives, seed=0):
    f = np.abs(np.random.default_rng(seed).normal(size=(count, objectives)))
    return f / np.linalg.norm(f, axis=1, keepdims=True)


def test_the_counts_are_those_of_brute_force():
    random = np.random.default_rng(0)
    f, violation = random.integers(0, 4, (60, 3)), random.choice([0, 0, 0, 1, 2], 60)

    def beats(i, j):
        is_level = violation[i] == violation[j] and (f[i] <= f[j]).all()
        return violation[i] < violation[j] or is_level and ((f[i] < f[j]).any() or i < j)

    assert solutions(f, violation).times_beaten().tolist() == [sum(beats(i, j) for i in range(60)) for j in range(60)]


def test_thinning_keeps_the_ends_and_one_of_each_close_pair():
    places = np.repeat(np.linspace(0, 1, 11), 2) + np.tile([0, 1e-3], 11)
    f, among = jnp.stack([places, 1 - places], axis=1), jnp.ones(22, bool)
    is_kept = np.asarray(thinned(scaled(f, among), among, 11, rounds=3)[0])
    assert is_kept[0] and is_kept[-1] and (is_kept.reshape(11, 2).sum(axis=1) == 1).all()


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_a_subset_has_nearly_the_volume_of_the_best_one(objectives):
    f = np.vstack([np.eye(objectives), on_a_sphere(14, objectives)])
    is_chosen = np.asarray(greedy_subset(jnp.asarray(f), jnp.ones(len(f), bool), objectives + 4))
    subsets = ([*range(objectives), *rest] for rest in itertools.combinations(range(objectives, len(f)), 4))
    best = max(moocore.hypervolume(f[rows], ref=1.1) for rows in subsets)
    assert is_chosen.sum() == objectives + 4 and moocore.hypervolume(f[is_chosen], ref=1.1) > 0.99 * best


def test_a_point_that_pays_dearly_for_a_trifle_does_not_spoil_the_choice():
    f = np.vstack([on_a_sphere(200, 3) + 1e-9, [[0, 0, 1e4]]])
    volumes = [
        moocore.hypervolume(rows[np.asarray(greedy_subset(jnp.asarray(rows), jnp.ones(len(rows), bool), 20))], ref=1.1)
        for rows in (f, f[:-1])
    ]
    assert volumes[0] > 0.96 * volumes[1]


def test_an_archive_with_room_keeps_exactly_what_is_not_dominated():
    f = np.random.default_rng(1).integers(0, 12, (1200, 3)).astype(float)
    f[:, 2] = np.maximum(f[:, 2], 14 - f[:, 0] - f[:, 1])
    front = jax.jit(merged)(jax.tree.map(lambda rows: rows.reshape(4, 300, *rows.shape[1:]), solutions(f)))
    found = np.asarray(front.f)[np.asarray(front.is_filled)]
    assert len(found) > 50 and np.array_equal(found, np.unique(moocore.filter_dominated(f), axis=0))


def test_a_large_front_is_thinned_to_its_size():
    front = jax.jit(chosen, static_argnums=1)(solutions(on_a_sphere(592, 2)), 400)
    assert front.is_filled.all() and len(np.unique(front.x)) == 400 and (np.diff(front.f[:, 0]) > 0).all()
