"""Restarts, local searches and starting over, seen from the points that a run evaluates."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

import jaxde
from jaxde.algorithms.mlshade_rl import MLSHADERL
from jaxde.operators.population import Population
from jaxde.stages.detours import DetourContext, with_detours
from jaxde.stages.evolution import Evolution
from jaxde.stages.local_search import LocalSearch
from jaxde.stages.rebuilding import Rebuilding
from tests.algorithms.bench_top import MEMBERS, OTHERS, SIZE, compiled, generation
from tests.stages.moment import moment
from tests.support import host_sphere, spy


@pytest.mark.parametrize(("spread", "stale", "rebuilt"), [(1e-4, 5, SIZE - 1), (1e-4, 4, 0), (1.0, 5, 0)])
def test_a_restart_rebuilds_stuck_members_of_a_crowded_population_but_the_best(spread, stale, rebuilt):
    upcoming, detour = generation(points=50 + spread * np.random.default_rng(0).random((2 * SIZE + 1, 2))), Rebuilding()
    population = Population(MEMBERS, jnp.full(SIZE, stale, jnp.int32))
    now = DetourContext(
        **vars(moment(upcoming.box, lanes=4000)), population=population, upcoming=upcoming, generation_number=9
    )

    def go():
        state = detour.begin(detour.init(now), now, None)
        return detour.is_wanted(state, now) * state.number, state.ranks, detour.ask(state, now).points

    number, ranks, points = compiled(go)
    assert number == rebuilt and ranks[:number].tolist() == list(range(1, 1 + rebuilt))
    # Two uniform weights on points near 50. Half of the vertical crossovers keep one of the two coordinates.
    kept = np.isin(points, upcoming.pool.points).any(axis=1)
    assert kept.mean() == pytest.approx(0.25, abs=0.03) and points[~kept].std() == pytest.approx(50 / 6**0.5, rel=0.05)


@pytest.mark.slow
def test_rebuilt_members_replace_the_old_ones_however_bad():
    """A population that has collapsed could never spread out again by itself."""
    spy.minimize(lambda x: 1 + host_sphere(x), algorithm="mlshade-rl", max_evals=20_000)
    distances = np.abs(spy.points - 0.3).max(axis=1).reshape(-1, len(spy.batches[0][0])).max(axis=1)
    collapsed = np.argmax(distances < 1e-4)
    assert collapsed > 0 and np.mean(distances[collapsed:] > 1e-2) > 0.3


def test_stale_counts_follow_their_members():
    now = generation(trials=jnp.where(MEMBERS == SIZE, 1, 0))
    outcome = jaxde.parts.judge(now, now.trials, OTHERS, now.alive, "lose")
    assert Population(OTHERS, MEMBERS).selected(now, outcome).stale.tolist() == [0, *range(2, SIZE + 1)]


@pytest.mark.slow
def test_the_local_search_comes_late_and_descends_a_valley():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Sluggish(MLSHADERL):
        """Its generations get nowhere, so all progress is the local search's."""

        def cross(self, state, now, x, mutant, rate):
            return x

        def recipe(self, job):
            return with_detours(Evolution.of(self, job), LocalSearch.of(job))

    result = spy.minimize(lambda x: rosen(x.T), [-2] * 4, 2, algorithm=Sluggish(), max_evals=20_000, history=20)
    assert result.history.fun[16] > 1 and result.fun < 1e-6 and result.nfev == 20_000


@pytest.mark.slow
def test_the_gaussian_walk_happens_once_and_is_charged():
    method = jaxde.ALGORITHMS["lshade-epsin"](population=20)
    short, long = (spy.minimize(host_sphere, algorithm=method, max_evals=budget) for budget in (40 + 2510, 6000))
    assert short.nit == 1 and short.fun < 1e-2 and long.nit > (6000 - 2550) / 20


@pytest.mark.slow
def test_auto_starts_over_once_it_has_converged():
    result = spy.minimize(lambda x: 1 + host_sphere(x), max_evals=20_000, history=2)
    late = spy.points[10_000:]
    assert result.history.fun[0] < 1 + 1e-13 and np.ptp(late, axis=0).min() > 1.5
