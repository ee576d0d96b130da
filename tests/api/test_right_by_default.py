"""Calls that could give a wrong answer in silence give the right one, or are refused."""

import contextlib
import dataclasses
import io
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Constrained, parts
from jaxde.core import memory, progress
from jaxde.core.checks import warn
from tests.support import LOWER, UPPER, host_sphere, quickly, solved, sphere


def test_a_host_search_is_in_float64_and_returns_numpy(float32):
    def by_differences(x):
        return ((np.sin(x + 1e-8) - np.sin(x)) / 1e-8 - 0.5) ** 2

    result = quickly(jaxde.on_host(by_differences), 0.1, 1.5, x0=jnp.float32(1), runs=2, max_evals=600, history=2)
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves((result, result.best())))
    assert result.best().x == pytest.approx(np.pi / 3, abs=1e-5) and result.best().fun == by_differences(
        result.best().x
    )


def test_narrower_bounds_give_narrower_points_but_the_same_values(float32):
    result = quickly(jaxde.on_host(lambda x: 1e9 + host_sphere(x.astype(float))), jnp.array(LOWER), 1)
    assert result.x.dtype == np.float32 and solved(result.x)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("way", ["here", "threads", "processes", "timeout"])
def test_a_host_function_and_a_callback_run_under_the_callers_settings(way, x64):
    def width(x):
        import jax

        return jax.numpy.zeros(()).dtype.itemsize + (jax.config.jax_default_matmul_precision == "highest") / 2

    seen = []
    with jax.enable_x64(x64), jax.default_matmul_precision("highest"), ThreadPoolExecutor(2) as pool:
        options = {"here": {}, "threads": {"workers": pool}, "processes": {"workers": 2}, "timeout": {"timeout": 60}}
        result = quickly(jaxde.on_host(width, **options[way]), max_evals=4, callback=lambda _: seen.append(width(0)))
    assert {float(result.fun), *seen} == {8.5 if x64 else 4.5}


@pytest.mark.parametrize("mark", [lambda fun: fun, jaxde.on_host], ids=["jax", "host"])
def test_known_points_from_before_a_constraint_are_refused(mark):
    first = quickly(sphere, max_evals=200, keep_points=True)
    with pytest.raises(ValueError, match="known has values with 0 constraints, but fun has 1"):
        quickly(mark(lambda x: Constrained(x @ x, ineq=1 + x[0])), known=first.points)


def on_a_line(x, scale, **tolerance):
    return Constrained(x @ x, eq=scale * (x[0] + x[1] - 1), **tolerance)


@pytest.mark.parametrize("scale", [1e-6, 1e-4])
def test_an_equality_that_the_default_tolerance_swallows_is_refused(scale):
    box, solver = ([-2, -2], 2), jaxde.Solver([-2, -2], 2, algorithm="de", like=on_a_line(np.zeros(2), 1))
    for call in (
        lambda: quickly(on_a_line, *box, args=(scale,)),
        lambda: quickly(jaxde.on_host(on_a_line), *box, args=(scale,)),
        lambda: solver.step(solver.init(), on_a_line, scale),
    ):
        with pytest.raises(ValueError, match="rescale it, or pass another eq_tol"):
            call()


def test_under_jit_it_gets_a_status_and_with_its_own_tolerance_it_is_solved():
    result = jax.jit(jax.vmap(lambda scale: quickly(on_a_line, [-2, -2], 2, args=(scale,))))(jnp.array([1e-6, 1]))
    assert result.success.tolist() == [False, True] and result.status[0] == jaxde.Status.INVALID_SETTING
    np.testing.assert_allclose(quickly(lambda x: on_a_line(x, 1e-6, eq_tol=1e-9), [-2, -2], 2).x, 0.5, atol=0.02)


@pytest.mark.slow
def test_a_host_search_that_keeps_to_its_equality_is_not_refused():
    result = jaxde.minimize(jaxde.on_host(on_a_line), [-2, -2], 2, args=(1,), x0=[0.5, 0.5], max_evals=100)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-3)


@pytest.mark.quick
def test_tables_whose_labels_disagree_are_refused():
    lower, upper = pd.Series({"a": 0.0, "b": -9.0}), pd.Series({"b": 1.0, "a": 9.0})
    for settings in (
        {},
        {"upper": 9, "x0": upper},
        {"upper": 9, "x0": pd.DataFrame([upper])},
        {"upper": 9, "log": upper > 9},
    ):
        with pytest.raises(ValueError, match=r"labels \['b', 'a'\], but lower.*reindex"):
            jaxde.Solver(**{"lower": lower, "upper": upper} | settings)
    jaxde.Solver(lower, upper.reindex(lower.index), x0=pd.Series([1.0, 0.0]))


@pytest.mark.quick
@pytest.mark.parametrize("name", ["cma-es", "mbde", "ihde-mgi"])
def test_a_method_that_would_order_labels_refuses_them(name):
    with pytest.raises(ValueError, match="categorical does not work.*ordered"):
        quickly(sphere, [0] * 3, 5, categorical=True, algorithm=name)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:memory:/a/b", "memory/a/memory.limit_in_bytes")],
)
def test_the_limit_of_a_control_group_above_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"7:cpu,cpuacct:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("300000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    with pytest.raises(MemoryError, match="can have 0.3 GB"):
        quickly(sphere, max_evals=1e8, keep_points=True)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_is_plain_lines_in_a_file_and_a_bar_on_a_terminal(is_terminal, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0)
    with contextlib.redirect_stderr(io.StringIO()) as log:
        log.isatty = lambda: is_terminal
        result = quickly(sphere, progress=True, callback=lambda _: False)
    lines = log.getvalue().splitlines()
    assert ("\r" in log.getvalue()) == is_terminal and f"best {result.fun:.7g}" in lines[-1]
    assert is_terminal or 2 < len(lines) < 40 and lines[-1].startswith("100%: 3,000 of 3,000 evals")


@pytest.mark.parametrize("budget", [1, 20, 300, 30_000])
def test_a_plan_lists_only_phases_that_run(budget):
    assert not re.search(r"at most 0 ", jaxde.Solver(LOWER, UPPER, max_evals=budget, x0=UPPER).plan)


def test_a_warning_points_past_a_decorator_to_the_users_line():
    with pytest.warns(UserWarning) as caught:
        jaxde.core.context.unguarded()(warn)("something")
    assert caught[0].filename == __file__


@dataclasses.dataclass(frozen=True, kw_only=True)
class JDE(parts.Algorithm):
    """Each trial's F is its first coordinate, so that it shows which trial a member's F came from."""

    shrinks = False

    def default_population(self, dim):
        return 20

    def init(self, sizes, box, worst):
        return {"members": parts.Population.empty(sizes.first, scale=0.5), "own": jnp.full(sizes.first, 0.5)}

    def kept(self, state):
        return (state["members"].slots,)

    def propose(self, state, now, batch):
        x, donors = now.pool.x(state["members"].at(batch.index)), parts.peers(now, state["members"], batch, 0.5)
        return parts.toward(now, x, donors, 0.5 + 0.4 * now.random.uniform(len(batch))), None

    def observe(self, state, now, batch, notes):
        return state | {"members": state["members"].tried(batch, scale=now.pool.x(batch.slots)[:, 0])}

    def update(self, state, now):
        outcome = parts.judge(now, now.offspring, state["members"].slots, now.alive)
        own = jnp.where(outcome.accepted, now.random.uniform(len(state["own"])), state["own"].astype(jnp.float32))
        return {"members": state["members"].selected(now, outcome), "own": own}

    def diagnostics(self, state):
        return state["members"].traits


def test_a_variant_may_mix_float_types_and_its_members_carry_their_own_numbers():
    solver = jaxde.Solver(LOWER, UPPER, algorithm=JDE(), max_evals=200)
    state = jax.lax.fori_loop(0, solver.max_steps, lambda _, state: solver.step(state, sphere), solver.init())
    found = solver.diagnostics(state)
    np.testing.assert_allclose(found["scale"], found["population"][:, 0], rtol=1e-6)
    assert len(np.unique(found["scale"])) > 15 and solved(quickly(sphere, algorithm=JDE()).x)


def test_a_variant_whose_state_changes_its_shape_is_told_the_field():
    class Growing(JDE):
        def update(self, state, now):
            return super().update(state, now) | {"own": jnp.zeros(21)}

    with pytest.raises(TypeError, match=r"state\['own'\] is float64\[20\] in init, but float64\[21\] after update"):
        quickly(sphere, algorithm=Growing())
