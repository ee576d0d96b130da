"""What people who study the methods use: settings, sweeps of them, and diagnostics."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import LOWER, UPPER, compilations, drive, host_sphere, quickly, sphere, wide

DE = jaxde.ALGORITHMS["de"]


def real_settings(name):
    fields = dataclasses.fields(jaxde.ALGORITHMS[name])
    return [field.name for field in fields if "range" in field.metadata]


@pytest.mark.quick
def test_a_sweep_compiles_once_and_gives_the_results_of_single_calls():
    def search(scale, rate):
        return quickly(sphere, algorithm=DE(scale=scale, rate=rate), max_evals=600).x

    scales, rates = (grid.ravel() for grid in np.meshgrid(np.linspace(0.3, 0.9, 5), np.linspace(0, 1, 5)))
    with compilations() as compiled:
        swept = jax.jit(jax.vmap(search))(scales, rates)
    assert len(compiled) == 1
    np.testing.assert_allclose(swept, list(map(search, scales, rates)), rtol=1e-9)


SWEPT = "rdex rdex-csop rdex-simple jade shade jso eb-lshade mlshade-rl mbde"


@pytest.mark.parametrize("name", ["rde", *map(wide, SWEPT.split())])
def test_each_real_setting_can_be_swept_and_has_an_effect(name):
    def search(settings):
        return quickly(sphere, algorithm=jaxde.ALGORITHMS[name](**settings), max_evals=1500, history=50).history.fun

    names = real_settings(name)
    usual = dict.fromkeys(names, 0.3) | {name: 0.0 for name in ("perturbation", "ordered_from") if name in names}
    changed = [usual | {setting: 0.49} for setting in names]
    swept = np.asarray(jax.vmap(search)(jax.tree.map(lambda *each: jnp.array(each), usual, *changed)))
    # The root is the distance from the minimum, which may differ by the rounding of a point.
    np.testing.assert_allclose(np.sqrt(swept[0]), np.sqrt(search(usual)), rtol=0, atol=1e-12)
    idle = [setting for setting, values in zip(names, swept[1:], strict=True) if np.array_equal(values, swept[0])]
    # A sinusoid sets F until the memory has long been written over.
    assert idle == (["first_scale"] if name == "mlshade-rl" else [])


def test_a_traced_setting_outside_its_range_ends_its_run():
    result = jax.vmap(lambda rate: quickly(sphere, algorithm=DE(rate=rate)))(jnp.array([0.5, 1.5, jnp.nan]))
    assert [jaxde.Status(int(code)).name for code in result.status] == ["MAX_EVALS", *["INVALID_SETTING"] * 2]
    with pytest.raises(TypeError, match="memory_size is traced"):
        jax.vmap(lambda size: jaxde.ALGORITHMS["rde"](memory_size=size))(jnp.arange(2))


def test_the_diagnostics_of_classic_de_follow_from_its_trials():
    solver = jaxde.Solver(LOWER, UPPER, algorithm=DE(population=20, scale=0.6), max_evals=40)
    state, points, values = drive(solver, host_sphere)
    found, order = solver.diagnostics(state), np.argsort(values[:20])
    wins = values[20:] <= values[order]
    survivors = np.where(wins[:, None], points[20:], points[order])
    np.testing.assert_array_equal(found["population"], survivors[np.argsort(host_sphere(survivors))])
    np.testing.assert_array_equal(found["values"], np.sort(host_sphere(survivors)))
    expected = {"size": 20, "generation": 2, "nfev": 40, "success_rate": wins.mean(), "mean_f": 0.6, "mean_cr": 0.9}
    expected["diversity"] = np.sqrt(np.mean(np.var(survivors / 2, axis=0)))
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("name", ["lshade", *map(wide, ["auto", "cma-es", "rdex", "mlshade-rl", "ihde2"])])
def test_diagnostics_can_be_collected_by_a_scan(name):
    method = jaxde.ALGORITHMS[name](last_population=9) if name == "lshade" else name
    solver = jaxde.Solver(LOWER, UPPER, algorithm=method, max_evals=1500)

    def step(state, _):
        return solver.step(state, sphere), solver.diagnostics(state)

    found = jax.lax.scan(step, solver.init(), length=solver.max_steps + 1)[1]
    assert found["size"][0] == 0 and found["nfev"][-1] == 1500 and found["diversity"][-1] < found["diversity"].max()
    if name == "lshade":
        assert (found["size"].max(), found["size"][-1], found["mean_f"][0]) == (54, 9, 0.5) and found["mean_f"][
            -1
        ] != 0.5


@pytest.mark.slow
def test_each_state_may_have_its_own_start():
    solver = jaxde.Solver(-np.inf, np.inf, x0=np.zeros(3), spread=0.1, algorithm="cma-es", max_evals=100)
    starts = np.array([[5.0, 6, 7], [-30, 0, 30]])
    states = jax.vmap(lambda x0: solver.init(0, x0=x0))(starts)
    xs, mask, states = jax.vmap(solver.ask)(states)
    np.testing.assert_array_equal(xs[:, 0], starts)
    xs, mask, _ = jax.vmap(solver.ask)(jax.vmap(solver.tell)(states, np.zeros(mask.shape)))
    assert np.abs(xs - starts[:, None]).max() <= 0.1 + 1e-12
    for solver, message in ((solver, "has 1 point"), (jaxde.Solver(LOWER, UPPER), "has 0 points")):  # noqa: B020
        with pytest.raises(ValueError, match=message):
            solver.init(x0=np.zeros((2, 3)))
