"""jaxde among a caller's own meshes and JAX settings."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import LOWER, UPPER, output_of, python, quickly, solved, sphere, wide

PRELUDE = """
import jax, jax.numpy as jnp, numpy as np, jaxde
def distance(x, data=np.float32([0.2, 0.4])):
    add = lambda _, total: total + jnp.sum((x[None] - data[:, None]) ** 2)
    return jax.lax.fori_loop(0, 1, add, 0 * (x[0] + data.sum()))
def search(fun=distance, **settings):
    return jaxde.minimize(fun, [-1] * 2, 1, algorithm="de", max_evals=1000, **settings)
def by_solver(key, *args):
    solver = jaxde.Solver([-1] * 2, 1, algorithm="de", max_evals=1000)
    step = lambda state, _: (solver.step(state, distance, *args), None)
    return solver.result(jax.lax.scan(step, solver.init(key), length=solver.max_steps)[0])
def check(x, expected=0.3):
    np.testing.assert_allclose(x, np.broadcast_to(expected, x.shape), atol=5e-3)
mesh = jax.make_mesh((2,), ("outer",), axis_types=(jax.sharding.AxisType.{},))
split = lambda values: jax.device_put(np.asarray(values), jax.NamedSharding(mesh, jax.P("outer")))
data, seeds, apart = split(np.float32([0.2, 0.4])), split([0, 1]), np.array([[0.2], [0.4]])
"""
CASES = {
    "under a mesh": """
with jax.set_mesh(mesh):
    result = search(lambda x: distance(x, data), runs=2)
    check(result.x + 0 * data[:, None])
    assert result.x.devices() == set(jax.devices())
    inside = jax.jit(lambda data: search(lambda x: distance(x, data), runs=3, devices=jax.devices()).best().x)
    check(inside(data))
""",
    "sharded seeds": """
found = jax.jit(jax.vmap(lambda key: search(key=key, runs=2, history=2).best().x))(seeds)
check(found)
assert found.sharding.spec[0] == "outer"
check(jax.jit(jax.vmap(by_solver))(seeds).x)
with jax.set_mesh(mesh):
    check(jax.jit(jax.vmap(lambda datum: search(lambda x: distance(x, datum[None]), refine=True).x))(data), apart)
""",
    "inside shard_map": """
each = lambda work: jax.jit(jax.shard_map(work, mesh=mesh, in_specs=jax.P("outer"), out_specs=jax.P("outer")))
check(each(lambda key: by_solver(key[0]).x[None])(seeds))
check(each(jax.grad(lambda data: search(lambda x: distance(x, data), refine=True).x[0]))(data), 1)
""",
}


@pytest.mark.parametrize("axes", ["Explicit", wide("Auto")])
@pytest.mark.parametrize("case", [pytest.param(case, marks=pytest.mark.quick) for case in CASES])
@pytest.mark.slow
def test_it_runs_on_the_callers_mesh(case, axes):
    output_of(python(PRELUDE.replace("{}", axes) + CASES[case], env={"JAX_NUM_CPU_DEVICES": "2"}))


@pytest.mark.quick
@pytest.mark.parametrize("axes", ["Explicit", wide("Auto")])
@pytest.mark.slow
def test_any_number_of_runs_goes_on_a_mesh_of_three(axes):
    code = f"""
mesh = jax.make_mesh((3,), ("outer",), axis_types=(jax.sharding.AxisType.{axes},))
data = jax.device_put(np.float32([0.2, 0.3, 0.4]), jax.NamedSharding(mesh, jax.P("outer")))
with jax.set_mesh(mesh):
    for runs in (None, 2, 4):
        check(search(runs=runs, args=(data,)).x)
    check(search(lambda x: distance(x, data), runs=4).x)
"""
    output_of(python(PRELUDE.replace("{}", axes) + code, env={"JAX_NUM_CPU_DEVICES": "3"}))


@pytest.mark.slow
def test_a_checkpoint_goes_on_with_another_number_of_devices(tmp_path):
    code = """
two, one = jax.devices(), jax.devices()[:1]
first = search(runs=3, devices=two, checkpoint="runs.npz", callback=lambda result: result.nfev.min() > 300)
second = search(runs=3, devices=one, checkpoint="runs.npz", callback=lambda result: True)
assert (second.nfev > first.nfev).all() and (second.fun <= first.fun).all()
check(search(runs=3, devices=two, checkpoint="runs.npz").x, search(runs=3, devices=one).x)
"""
    output_of(python(PRELUDE.replace("{}", "Auto") + code, env={"JAX_NUM_CPU_DEVICES": "2"}, cwd=tmp_path))


@contextlib.contextmanager
def guarded():
    with (
        jax.debug_infs(True),
        jax.debug_nans(True),
        jax.transfer_guard("disallow"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


@pytest.mark.slow
def test_jaxde_trips_none_of_the_guards(tmp_path):
    keys, centre = jnp.arange(2), jnp.array(0.3)
    with guarded():
        eager = quickly(sphere, runs=2, history=9, target=1e-8, checkpoint=tmp_path / "runs.npz").best()
        mapped = jax.vmap(lambda key: quickly(sphere, key=key, history=9, target=1e-8).x)(keys)
        solver = jaxde.Solver(LOWER, UPPER, algorithm="de", max_evals=3000)
        step = jax.jit(lambda state: solver.step(state, lambda x: jnp.sum((x - centre) ** 2)))
        _, mask, state = solver.ask(solver.step(solver.init(), sphere))
        state = solver.tell(state, np.ones(len(mask)))
        for _ in range(solver.max_steps):
            state = step(state)
        stepped = solver.result(state)
    assert solved(eager.x) and solved(mapped) and solved(stepped.x)


@pytest.mark.slow
def test_guards_that_are_set_for_every_thread():
    code = """
        import jax, jax.numpy as jnp, jaxde
        assert jax.device_get(jaxde.minimize(jnp.sum, [1] * 2, 2, algorithm="de", runs=2).best().fun) < 2.01
        """
    output_of(python(code, env={"JAX_DEBUG_INFS": "1", "JAX_TRANSFER_GUARD": "disallow"}))


def test_the_users_callback_is_still_guarded():
    with jax.debug_infs(True), pytest.raises(FloatingPointError):
        quickly(sphere, callback=lambda result: result.fun / 0)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: jaxde.problems.cec2017(5, 3, instance=0),
        lambda: jaxde.problems.cec2017_constrained(1, 3, instance=0),
        lambda: jaxde.problems.classic(1, 3),
    ],
)
def test_a_test_problem_lowers(problem):
    x = problem().upper
    compiled = jax.jit(problem()).lower(x).compile()
    np.testing.assert_allclose(jax.tree.leaves(compiled(x))[0], jax.tree.leaves(problem()(x))[0])
