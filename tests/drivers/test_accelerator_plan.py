import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.inputs.region import read_region
from jaxde.objective.traced import Objective
from tests.support import (
    RDE_FAMILY,
    ROOT,
    compilations,
    host_sphere,
    output_of,
    programs_among,
    python,
    solved,
    sphere,
    spy,
    wide,
)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("algorithm", ["rde", pytest.param("rdex", marks=pytest.mark.quick)])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_with_no_callback_branch_or_64_bit_type(algorithm, platform, lockstep, float32):
    problem = jaxde.problems.cec2017(5, instance=0)

    def search(key):
        return jaxde.minimize(
            problem, problem.lower, problem.upper, key=key, runs=8, algorithm=algorithm, history=9
        ).fun

    text = jax.export.export(jax.jit(search), platforms=[platform])(jnp.int32(0)).mlir_module()
    code = re.sub(r"loc\(.*|dense<[^>]*> : tensor<[\dx]*i64>", "", text)  # less the names and attributes
    assert "stablehlo.sort" in code and not re.search(r"tensor<[\dx]*(f|u?i)64>", code)
    assert "callback" not in code and "custom_call" not in code
    # Blocks, generations and batches: a rejection loop would be one more.
    assert code.count("stablehlo.while") <= 3


WITH_BRANCHES = {"auto", "cma-es", "mlshade-rl", "lshade-epsin"}


@pytest.mark.parametrize("name", [*sorted(WITH_BRANCHES), *map(wide, sorted({*jaxde.ALGORITHMS} - WITH_BRANCHES))])
def test_a_round_has_no_loop_for_the_device_to_wait_on(name, lockstep, float32):
    solver = jaxde.Solver([-1] * 30, 1, algorithm=name)
    step = jax.jit(jax.vmap(lambda state: solver.step(state, sphere)))
    states = jax.eval_shape(jax.vmap(solver.init), jnp.arange(2))
    assert "stablehlo.while" not in step.trace(states).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("fun", [rosenbrock, wide(lambda x: jaxde.Constrained(rosenbrock(x), x[0] - 2))])
@pytest.mark.slow
def test_the_default_solves_by_either_driver_and_chooses_from_the_job_alone(fun, lockstep, fusing_after):
    def search():
        with compilations() as compiled:
            result = jaxde.minimize(fun, [-2] * 3, 2, runs=3, max_evals=3000)
        assert solved(result.x, at=1) and (result.nfev == 3000).all()
        return result.x.tolist(), "slice" in programs_among(compiled)

    fusing_after(1000)
    first, is_fused = search()
    assert not is_fused and all(search() == (first, False) for _ in range(12))
    fusing_after(1)
    assert search()[1]


@pytest.mark.parametrize("steps", [1, 10**6])
@pytest.mark.slow
def test_a_callback_sees_the_same_counts_however_the_time_is_sliced(steps, lockstep, fusing_after, monkeypatch):
    def counts(slice_seconds):
        monkeypatch.setattr("jaxde.drivers.loop._SLICE_SECONDS", slice_seconds)
        seen, settings = [], {"algorithm": "rdex", "runs": 2, "max_evals": 30_000}
        jaxde.minimize(sphere, [-1] * 3, 1, callback=lambda now: seen.append(int(now.nfev[0])), **settings)
        return seen

    fusing_after(steps)
    assert counts(1e-9) == counts(10) and len(counts(10)) > 50


@pytest.mark.slow
def test_cma_es_learns_alike_under_both_plans_once_its_population_has_grown(request):
    """With more samples than lanes, one plan ranks by sorting and the other by counting."""

    def means():
        solver = jaxde.Solver([-1] * 3, 1, algorithm="cma-es", max_evals=6000)
        state, found = solver.init(0), []
        while not solver.done(state):
            points, is_live, state = solver.ask(state)
            state = solver.tell(state, np.round(host_sphere(np.asarray(points)), 3))
            found.append((np.mean(points[is_live]), int(solver.diagnostics(state)["size"])))
        return np.array(found)

    on_cpu = means()
    request.getfixturevalue("lockstep")
    assert len(set(on_cpu[:, 1])) > 2
    np.testing.assert_allclose(means(), on_cpu, atol=1e-6)


@pytest.mark.slow
def test_runs_stop_one_by_one_and_chunks_span_them(lockstep):
    result = spy.minimize(host_sphere, runs=5, target=1e-9, chunk_size=7, algorithm="rdex", max_evals=20_000)
    assert solved(result.x) and len(set(result.nfev.tolist())) > 1
    assert max(len(points) for points, _ in spy.batches) <= 7 and len(spy.points) < 5 * 10_000


@pytest.mark.parametrize("algorithm", [name if name in ("rde", "rdex") else wide(name) for name in RDE_FAMILY])
@pytest.mark.wide
def test_both_plans_search_equally_well(algorithm, request):
    def errors():
        problem = jaxde.problems.cec2017(4 if algorithm == "rdex" else 5, 10)
        result = jaxde.minimize(problem, problem.lower, problem.upper, algorithm=algorithm, runs=25)
        assert (result.nfev == 100_000).all()
        return np.where(result.fun < 1e-8, 0, np.round(result.fun, 4))

    on_cpu = errors()
    request.getfixturevalue("lockstep")
    together = errors()
    if algorithm == "rdex":  # Built as one batch, a generation solves none of these.
        assert (on_cpu == 0).sum() >= 23 and (together == 0).sum() >= 23
    else:
        assert stats.mannwhitneyu(on_cpu, together).pvalue > 0.01 and np.median(together) < 4


def test_a_batch_of_prime_width_still_fills_its_chunks(lockstep):
    spy.watch(host_sphere)
    result = jaxde.minimize(
        spy, [-1] * 10, 1, algorithm=jaxde.ALGORITHMS["de"](population=127), max_evals=1270, chunk_size=64
    )
    assert {len(points) for points, _ in spy.batches} == {64} and result.fun == spy.values.min()


def test_the_environment_chooses_the_plan(monkeypatch):
    def width(plan):
        monkeypatch.setenv("JAXDE_PLAN", plan)
        solver = jaxde.Solver([0] * 10, 1, algorithm="rde")
        return len(jax.eval_shape(lambda: solver.ask(solver.init()))[1])

    assert width("") == width("cpu") < width("accelerator") == 180
    with pytest.raises(ValueError, match="JAXDE_PLAN='gpu' is unknown.*cpu, accelerator"):
        width("gpu")


def rugged(x):
    return np.sum(x * x + np.abs(3 * x - np.rint(3 * x)), axis=-1)


def assert_few_points_are_idle(result):
    assert 1 <= len(spy.points) / np.sum(result.nfev) <= 1.2
    np.testing.assert_allclose(result.fun, rugged(np.asarray(result.x)))


@pytest.mark.parametrize("inside_jit", [wide(False), True])
@pytest.mark.slow
def test_a_costly_function_gets_few_idle_points_though_runs_stop_early(inside_jit, lockstep):
    def search(target):
        return jaxde.minimize(spy, [-1] * 8, 1, algorithm="rde", runs=256, max_evals=2000, target=target)

    spy.watch(rugged)
    result = jax.block_until_ready((jax.jit(search) if inside_jit else search)(1.0))
    assert len(set(result.status.tolist())) == 2
    assert_few_points_are_idle(result)


@pytest.mark.slow
def test_runs_of_auto_in_different_stages_are_packed_together(lockstep):
    assert_few_points_are_idle(spy.minimize(rugged, [-1] * 8, 1, runs=256, max_evals=2000))


@pytest.mark.wide
def test_each_device_packs_its_own_runs():
    code = """
        import jax, numpy as np
        from tests.support import host_sphere, spy
        result = spy.minimize(host_sphere, [-1] * 8, 1, algorithm="rde", runs=512, max_evals=2000)
        assert jax.device_count() == 2 and np.allclose(result.fun, host_sphere(np.asarray(result.x)), atol=1e-6)
        print(len(spy.points) / np.sum(result.nfev))
    """
    ratio = output_of(python(code, env={"JAXDE_PLAN": "accelerator", "JAX_NUM_CPU_DEVICES": "2"}, cwd=ROOT))
    assert 1 <= float(ratio) <= 1.2


def test_a_loop_or_a_large_product_is_costly_and_a_benchmark_function_is_not():
    def is_costly(fun):
        return Objective.of(fun, (), read_region([0.0] * 30, 1), ()).is_costly

    assert is_costly(lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y), x).sum())
    assert is_costly(jax.jit(lambda x: jnp.sum(jnp.ones((2000, 30)) @ x)))
    assert not any(is_costly(jaxde.problems.cec2017(k, instance=0)) for k in (5, 19, 30))
    assert is_costly(lambda x: jnp.linalg.eigvalsh(x[0] * jnp.ones((150, 150)))[0])
    assert is_costly(lambda x: jax.ffi.ffi_call("simulate", jax.ShapeDtypeStruct((), x.dtype))(x))
    assert not is_costly(lambda x: jnp.linalg.cholesky(x[0] * jnp.eye(3))[0, 0])
