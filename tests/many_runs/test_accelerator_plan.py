import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from tests.support import RDE_FAMILY, host_sphere, solved, spy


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


@pytest.mark.parametrize(
    "algorithm", [pytest.param(name, marks=[pytest.mark.wide] * (name not in ("rde", "rdex"))) for name in RDE_FAMILY]
)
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
