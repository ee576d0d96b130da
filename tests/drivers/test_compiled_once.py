"""The optimiser is compiled once, and whether it is stepped or fused never shows in a result."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.api.search import Search
from jaxde.drivers.programs import signature_of
from tests.support import (
    LOWER,
    UPPER,
    compilations,
    host_sphere,
    output_of,
    programs_among,
    python,
    quickly,
    solved,
    sphere,
    spy,
    wide,
)

MATRIX = np.random.default_rng(0).normal(size=(3, 3))


def rugged(x):
    y = jnp.asarray(MATRIX, x.dtype) @ (1.7 * x - 0.3)
    return jnp.sum(y**2 - 0.3 * jnp.cos(9 * y))


def compiled_by(search):
    with compilations() as compiled:
        search()
    return programs_among(compiled)


@pytest.mark.quick
def test_an_edit_compiles_the_function_alone_and_a_nearby_budget_nothing():
    jaxde.minimize(sphere, LOWER, UPPER, max_evals=3000)
    assert compiled_by(lambda: jaxde.minimize(sphere, LOWER, UPPER, max_evals=4321, key=5)) == []
    assert compiled_by(lambda: jaxde.minimize(lambda x: sphere(x) + x[0] ** 5, LOWER, UPPER, max_evals=3000)) in (
        [],
        ["evaluate"],
    )


def test_a_methods_real_settings_are_traced():
    def search(**settings):
        return quickly(sphere, algorithm=jaxde.ALGORITHMS["de"](**settings))

    assert solved(search().x)
    with compilations() as compiled:
        assert not solved(search(scale=1.9, rate=1).x)
    assert not programs_among(compiled)


@pytest.mark.parametrize("dim", [2, 5, 10, 30])
@pytest.mark.parametrize(("algorithm", "most"), [("auto", 4), ("cma-es", 4), ("rdex", 1), ("lshade-epsin", 1)])
def test_twenty_budgets_share_a_few_optimisers(algorithm, most, dim):
    budgets = np.geomspace(1000, 100_000, 20).round()
    searches = [Search(sphere, [-1.0] * dim, 1, algorithm=algorithm, max_evals=budget) for budget in budgets]
    assert len({signature_of(search.engine) for search in searches}) <= most


def test_a_study_on_an_accelerator_compiles_each_optimiser_once(lockstep, tmp_path):
    settings = {"suite": "classic", "functions": [1, 2, 9], "dim": 3, "runs": 2, "max_evals": 600, "complexity": False}
    compiled = compiled_by(lambda: jaxde.study.bench("de", tmp_path, **settings))
    assert compiled.count("step") <= 1 and compiled.count("start") <= 1 and "slice" not in compiled


def test_a_function_that_keeps_coming_back_is_fused(fusing_after, monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", "off")  # or the loop is loaded from an earlier run of the tests
    fusing_after(3.5 * Search(sphere, LOWER, UPPER, algorithm="de", max_evals=3000).plan.usual_steps)
    calls = [compiled_by(lambda: quickly(lambda x: sphere(jnp.tanh(x)), key=key)) for key in range(6)]  # noqa: B023
    assert ["slice" in compiled for compiled in calls] == [False] * 3 + [True] + [False] * 2


def fenced(x):
    return jaxde.Constrained(rugged(x), x[0] * x[1] + 0.1, x[2] ** 2 - 0.2)


KINDS = [
    pytest.param(rugged, {"runs": 5, "history": 7}, id="auto", marks=pytest.mark.quick),
    pytest.param(rugged, {"algorithm": "rdex", "integer": [0, 0, 1]}, id="rdex"),
    wide(fenced, {"refine": True}),
    wide(lambda x: jaxde.Residuals(jnp.sin(3 * x) - x / 3), {"x0": [0.5] * 3, "spread": 0.1}),
    wide(lambda x, key: rugged(x) + jax.random.normal(key), {"stochastic": True, "chunk_size": 2}),
    wide(rugged, {"batch_size": 16}),
    wide(rugged, {"algorithm": "cma-es"}),
    wide(rugged, {"algorithm": "mlshade-rl", "patience": 900}),
]


@pytest.mark.parametrize("x64", [wide(True), False])
@pytest.mark.parametrize(("fun", "settings"), KINDS)
@pytest.mark.slow
def test_stepped_and_fused_give_the_same_bits(fun, settings, x64, fusing_after):
    results = []
    for steps in (10**9, 0):
        fusing_after(steps)
        with jax.enable_x64(x64):
            results.append(jax.device_get(jaxde.minimize(fun, LOWER, UPPER, max_evals=1500, **settings)))
    chex.assert_trees_all_equal(*results)


@pytest.mark.parametrize("dim", [2, *map(wide, (1, 3, 4, 5, 8))])
@pytest.mark.slow
def test_they_give_the_same_bits_when_llvm_optimises(dim):
    """In a process of its own, as `make test` turns that off."""
    code = f"""
        import jax.numpy as jnp, jaxde
        from jaxde.drivers import choice
        def rugged(x):
            y = 1.7 * x - 0.3 + 0.4 * jnp.roll(x, 1)
            return jnp.sum(y**2 - 0.3 * jnp.cos(9 * y))
        choice.STEPS_PER_KIND = 0
        for choice.STEPS_PER_COMPILATION in (10**9, 0):
            print([jaxde.minimize(rugged, [-1] * {dim}, 1, max_evals=3000, key=key).x.tolist() for key in range(4)])
        """
    stepped, fused = output_of(python(code, env={"XLA_FLAGS": ""})).splitlines()
    assert stepped == fused


@pytest.mark.parametrize("fused", [False, True])
def test_a_batch_with_no_live_point_is_not_evaluated(fused, fusing_after):
    fusing_after(0 if fused else 10**6)
    spy.minimize(host_sphere, [1.0] * 3, 2, algorithm="de", batch_size=30, max_evals=300)
    assert len(spy.points) == 300 and spy.points.min() >= 1


@pytest.mark.slow
def test_few_idle_lanes_are_evaluated_where_stages_differ_in_width():
    spy.minimize(host_sphere, [-1.0] * 30, 1, max_evals=1000)
    assert len(spy.points) <= 1150
