import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.core.sizes import Sizes, generation_counts
from tests.support import LOWER, UPPER, drive, host_sphere, lanes_of, solved, sphere, spy


@pytest.mark.parametrize("history", [1, 13, 400, 1003])
def test_history_is_the_best_of_exactly_the_first_evaluations(history):
    solver = jaxde.Solver(LOWER, UPPER, algorithm="lsrtde", max_evals=1003, history=history)
    state, _, values = drive(solver, host_sphere)
    recorded = solver.result(state).history
    np.testing.assert_array_equal(recorded.nfev, np.arange(1, history + 1) * 1003 // history)
    np.testing.assert_array_equal(recorded.fun, np.minimum.accumulate(values)[recorded.nfev - 1])


def test_minimize_is_the_solver_in_a_loop():
    solver = jaxde.Solver(LOWER, UPPER, algorithm="rdex", max_evals=3003)
    result = solver.result(drive(solver, host_sphere, key=4)[0])
    assert solved(result.x)
    again = spy.minimize(host_sphere, algorithm="rdex", key=4)
    np.testing.assert_allclose(again.x, result.x, rtol=1e-9)
    assert (again.nfev, again.nit) == (result.nfev, result.nit)


@pytest.mark.quick
@pytest.mark.parametrize("algorithm", ["rde", "rdex"])
def test_under_scan_and_vmap_a_finished_state_stays_as_it_is(algorithm):
    solver = jaxde.Solver(LOWER, UPPER, algorithm=algorithm, max_evals=2000, target=1e-4, history=5)

    @jax.jit
    @jax.vmap
    def run(state, offset):
        def step(state, _):
            return solver.step(state, lambda x, offset: sphere(x) + offset, offset), solver.done(state)

        return jax.lax.scan(step, state, length=solver.max_steps)

    offsets, start = jnp.array([0.0, 1.0]), jax.vmap(solver.init)(jnp.arange(2))
    states, was_done = run(start, offsets)
    chex.assert_trees_all_equal_shapes_and_dtypes(start, states)
    assert solver.done(states).all() and was_done.any(axis=1).tolist() == [True, False]
    assert solver.result(states).nfev[0] < solver.result(states).nfev[1] == 2000
    chex.assert_trees_all_equal(run(states, offsets)[0], states)


def test_tell_names_its_mistakes():
    solver = jaxde.Solver(LOWER, UPPER, algorithm="rdex", max_evals=3003)
    xs, mask, state = solver.ask(solver.init())
    with pytest.raises(ValueError, match=f"pass {len(mask)} real numbers"):
        solver.tell(state, np.zeros(len(mask) - 1))
    with pytest.raises(ValueError, match="the state that ask returned"):
        solver.tell(solver.init(), np.zeros(len(mask)))
    assert solver.result(solver.tell(state, [float(i) for i in range(len(mask))])).fun == 0


@pytest.mark.parametrize(("first", "budget"), [(4, 9), (54, 10), (54, 1003), (180, 100_000), (540, 300_000)])
def test_the_plan_follows_the_papers_size_rule(first, budget):
    expected, spent, size = [min(first, budget)], min(first, budget), first
    while spent < budget:
        expected.append(min(size, budget - spent))
        spent += expected[-1]
        size = first + (4 - first) * spent // budget
    planned = [trials for trials, repeats in generation_counts(Sizes(first, 4, budget)) for _ in range(repeats)]
    assert planned == expected


@pytest.mark.parametrize("dim", [1, 3, 30, 300])
@pytest.mark.parametrize("budget", [1000, 1003, 20_000, 3_000_000])
def test_a_cpu_pads_little(dim, budget):
    solver = jaxde.Solver([0] * dim, 1, algorithm="rdex", max_evals=budget)
    assert solver.max_steps * lanes_of(solver) <= 1.15 * budget


@pytest.mark.slow
def test_the_best_value_of_a_scan_has_a_gradient():
    solver = jaxde.Solver([-1, -1], [1, 1], max_evals=300)

    def least(height):
        def step(state, _):
            return solver.step(state, lambda x: sphere(x) + 3 * height), None

        return solver.result(jax.lax.scan(step, solver.init(), length=solver.max_steps)[0]).fun

    assert jax.grad(least)(1.0) == 3


def test_the_best_value_has_the_derivative_of_its_own_point_alone():
    solver = jaxde.Solver([0], 1, algorithm="de")
    _, mask, state = solver.ask(solver.init())
    values = np.array([3.0, 1, 1, *[2] * (len(mask) - 3)])
    changes = np.array([np.nan, 5, 7, *[np.inf] * (len(mask) - 3)])
    assert jax.jvp(lambda told: solver.result(solver.tell(state, told)).fun, (values,), (changes,)) == (1, 5)
