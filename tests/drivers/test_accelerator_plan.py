import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde.inputs.region import read_region
from jaxde.objective.traced import Objective
from tests.support import RDE_FAMILY, ROOT, host_sphere, output_of, python, solved, spy, wide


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
def test_a_costly_function_gets_few_idle_points_though_runs_stop_early(inside_jit, lockstep):
    def search(target):
        return jaxde.minimize(spy, [-1] * 8, 1, algorithm="rde", runs=256, max_evals=2000, target=target)

    spy.watch(rugged)
    result = jax.block_until_ready((jax.jit(search) if inside_jit else search)(1.0))
    assert len(set(result.status.tolist())) == 2
    assert_few_points_are_idle(result)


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
