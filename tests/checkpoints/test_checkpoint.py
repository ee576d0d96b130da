import copy
import os
import signal
import threading
import warnings
from concurrent import futures

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Status
from jaxde.checkpoints.carry_over import recipe_digest
from jaxde.checkpoints.saved import Saved
from jaxde.core.files import write_atomically
from jaxde.recipes import plan, tuning
from jaxde.stages.chain import Phase, chain
from jaxde.stages.random_points import SCATTER
from tests.support import host_sphere, output_of, python, quickly, sphere, spy, stored_arrays, stored_like


def search(formula=host_sphere, **settings):
    return spy.minimize(formula, **{"runs": 3} | settings)


def halfway(result):
    return result.nfev.min() > 1500


@pytest.mark.slow
def test_a_callback_sees_progress_and_stops_at_the_same_place_each_time():
    seen = []
    chex.assert_trees_all_equal(search(callback=seen.append), search())
    counts = np.array([result.nfev for result in seen])
    assert (
        50 < len(seen) <= 100
        and ((np.diff(counts, axis=0) > 0) | (counts[1:] == counts.max())).all()
        and (seen[0].status == Status.RUNNING).all()
    )
    stopped = search(callback=halfway)
    assert (stopped.status == Status.CALLBACK).all() and (stopped.nfev < 1600).all() and stopped.success.all()
    chex.assert_trees_all_equal(search(callback=halfway), stopped)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "runs.npz"
    search(callback=halfway, checkpoint=path)
    return path


@pytest.mark.slow
def test_resuming_does_only_what_is_left(saved):
    resumed = search(checkpoint=saved)
    assert len(spy.points) < 0.6 * 3 * 3003
    chex.assert_trees_all_equal(resumed, search(), search(checkpoint=saved))
    assert len(spy.points) == 8  # the probes, and a batch of the best points


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"key": 1}, "key"),
        ({"runs": 2}, "runs"),
        ({"upper": 2}, "bounds"),
        ({"formula": lambda x: 2 * host_sphere(x)}, "fun"),
    ],
)
def test_another_problems_file_is_refused_and_kept(saved, change, name):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: it differs in its {name}\\."):
        search(checkpoint=saved, **change)
    assert saved.read_bytes() == before


def flipped(content):
    at = content.index(b"NUMPY", content.index(b"pool.points")) + 300
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-100], lambda _: b"notes", flipped])
def test_a_damaged_file_is_refused_and_kept(saved, damage):
    saved.write_bytes(content := damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="is damaged"):
        search(checkpoint=saved)
    assert saved.read_bytes() == content


def test_a_later_format_is_refused(saved, monkeypatch):
    monkeypatch.setattr("jaxde.checkpoints.checkpoint.FORMAT", 1)
    with pytest.raises(ValueError, match="has format 4"):
        search(checkpoint=saved)


def test_a_refused_save_costs_a_warning_and_is_tried_again(tmp_path, monkeypatch):
    sync, refusals = os.fsync, [OSError(28, "No space left on device")]

    def full_once(file):
        if refusals:
            raise refusals.pop()
        sync(file)

    monkeypatch.setattr(os, "fsync", full_once)
    with pytest.warns(UserWarning, match="could not be saved.*No space left"):
        result = search(checkpoint=tmp_path / "runs.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["runs.npz"]
    chex.assert_trees_all_equal(result, search(checkpoint=tmp_path / "runs.npz"))
    assert len(spy.points) == 8


@pytest.mark.slow
def test_if_no_save_works_the_result_still_comes_and_the_old_file_stays(saved, monkeypatch):
    def in_use(*_):
        raise PermissionError("in use by another process")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "replace", in_use)
    with pytest.warns(UserWarning, match="could not be saved") as caught:
        assert (search(checkpoint=saved).nfev == 3003).all()
    assert "latest work" in str(caught[-1].message) and saved.read_bytes() == before
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning) as raised:
        search(checkpoint=saved)
    assert (raised.value.result.nfev > 1500).all()


def test_two_writers_of_one_path_each_save_whole(tmp_path, monkeypatch):
    both_have_written, path = threading.Barrier(2, timeout=10), tmp_path / "runs.npz"
    monkeypatch.setattr(os, "fsync", lambda file: both_have_written.wait())
    contents = [b"a" * 10**5, b"b" * 10]
    with futures.ThreadPoolExecutor(2) as pool:
        list(pool.map(write_atomically, [path] * 2, contents))
    assert path.read_bytes() in contents and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("plans", [("cpu", "accelerator"), ("accelerator", "cpu"), ("accelerator", "accelerator")])
@pytest.mark.slow
def test_runs_go_on_under_another_plan(plans, tmp_path, monkeypatch):
    """Some are done by then, and others are in the middle of a generation."""

    def search(**settings):
        return quickly(sphere, algorithm="lsrtde", runs=4, target=1e-7, history=30, refine=True, **settings)

    monkeypatch.setenv("JAXDE_PLAN", plans[0])
    before = search(checkpoint=tmp_path / "runs.npz", callback=lambda result: (result.status == Status.TARGET).any())
    monkeypatch.setenv("JAXDE_PLAN", plans[1])
    after, done = search(checkpoint=tmp_path / "runs.npz"), before.status == Status.TARGET
    assert (
        0 < done.sum() < 4 and (after.status == Status.TARGET).all() and (after.nfev[~done] > before.nfev[~done]).all()
    )
    chex.assert_trees_all_equal(*(jax.tree.map(lambda leaf: leaf[done], result) for result in (before, after)))
    np.testing.assert_array_equal(after.history.fun[:, :3], before.history.fun[:, :3])
    if plans[0] == plans[1]:
        chex.assert_trees_all_equal(after, search())


def stiff(x, centre, xp=jnp):
    return 1e6 * xp.sum(x[..., 1:] ** 2, axis=-1) + (x[..., 0] - centre) ** 2


def two_wells(x, depth):
    return stiff(x, 0.2) - depth * (jnp.abs(x[0] + 0.7) < 0.01)


EDITS = {
    "a number": (lambda x: stiff(x, 0.2), lambda x: stiff(x, -0.7)),
    "the code": (lambda x: stiff(x, 0.2), lambda x: stiff(x, 0.2) + jnp.sin(x[0])),
    "a callback": (
        lambda x: spy.watch(lambda x: stiff(x, 0.2, np))(x),
        lambda x: spy.watch(lambda x: stiff(x, -0.7, np))(x),
    ),
    "away from the best point": (lambda x: two_wells(x, 0.1), lambda x: two_wells(x, 5.0)),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_that_no_probe_shows_is_refused(edit, tmp_path, float32):
    quickly(EDITS[edit][0], checkpoint=tmp_path / "runs.npz")
    with pytest.raises(ValueError, match="differs in its fun"):
        quickly(EDITS[edit][1], checkpoint=tmp_path / "runs.npz")


def test_a_private_file_stays_private_and_a_link_stays_a_link(saved, tmp_path):
    link = tmp_path / "link.npz"
    link.symlink_to(saved)
    saved.chmod(0o600)
    search(checkpoint=link)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o600
    assert (stored_arrays(saved)["runs.records.tree.nfev"] == 3003).all()


def test_it_has_no_stray_member_with_a_savez_that_takes_only_arrays(tmp_path, monkeypatch):
    savez = np.savez
    monkeypatch.setattr(np, "savez", lambda file, **arrays: savez(file, **{f"{it}_": arrays[it] for it in arrays}))
    search(checkpoint=tmp_path / "runs.npz")
    assert {name.partition(".")[0] for name in stored_arrays(tmp_path / "runs.npz")} == {"header_", "probe_", "runs"}


@pytest.mark.wide
def test_a_kill_in_the_middle_of_a_save_loses_nothing(tmp_path):
    code = """
        import os, signal, sys, jax.numpy as jnp, jaxde, jaxde.drivers.loop
        jaxde.drivers.hooks.saver._SECONDS_BETWEEN_SAVES, saves = 0, []
        def die(file):
            saves.append(file)
            if len(saves) == 3:
                os.ftruncate(file, 100)
                os.kill(os.getpid(), signal.SIGKILL)
        def search(**settings):
            rugged = lambda x: jnp.sum(x**2 - jnp.cos(40 * x))
            settings |= {"runs": 2, "algorithm": "lsrtde", "max_evals": 20_000, "history": 9}
            return jaxde.minimize(rugged, [-1] * 9, 1, **settings)
        if sys.argv[1] == "die":
            os.fsync = die
            search(checkpoint="runs.npz", callback=lambda result: False)
        seen = []
        resumed, unbroken = search(checkpoint="runs.npz", callback=seen.append), search()
        assert 300 < seen[0].nfev.max() < 20_000
        assert (resumed.x == unbroken.x).all() and (resumed.history.fun == unbroken.history.fun).all()
        """
    killed = python(code, "die", cwd=tmp_path, env={"JAXDE_CACHE": "off"})  # its writes would count as saves
    assert killed.communicate() and killed.returncode == -signal.SIGKILL
    output_of(python(code, "resume", cwd=tmp_path))


def rugged(x):
    return np.sum((x - 0.3) ** 2 + 0.3 * np.abs(np.sin(10 * (x - 0.3))), axis=-1)


@pytest.mark.slow
def test_under_another_recipe_the_runs_keep_their_records_and_their_populations(tmp_path, monkeypatch):
    path, settings = tmp_path / "runs.npz", {"formula": rugged, "runs": None, "history": 10}
    before = search(checkpoint=path, callback=halfway, **settings)
    stored = stored_arrays(path)
    slots = stored_like(stored, ".population.slots")[0, : stored_like(stored, ".clock.size")[0]]
    members = stored_like(stored, ".pool.points")[0, slots]

    monkeypatch.setattr(tuning, "RDE_MEMBERS", 1.05 * tuning.RDE_MEMBERS)
    monkeypatch.setattr("jaxde.api.solver.plan_for", plan.Plan)
    with pytest.warns(UserWarning, match="another recipe"):
        after = search(checkpoint=path, **settings)
    assert after.nfev == 3003 and after.fun <= before.fun and len(spy.points) < 2 * (3003 - before.nfev)
    np.testing.assert_array_equal(after.history.fun[:4], before.history.fun[:4])
    assert len(members) > 10 and all((spy.points == member).all(axis=1).any() for member in members[:10])


def test_phases_in_another_order_are_another_recipe():
    first, second = Phase(SCATTER, max_evals=5), Phase(SCATTER, max_evals=9)
    assert recipe_digest(chain(first, second)) == recipe_digest(chain(first, second))
    assert recipe_digest(chain(first, second)) != recipe_digest(chain(second, first))


@pytest.mark.parametrize("tables", [("a.csv", "b.csv"), (pd.DataFrame({"y": [1.0]}), pd.DataFrame({"y": [2.0]}))])
def test_other_text_or_tables_in_args_are_refused(tables, tmp_path):
    def search(table):
        noisy = jaxde.on_host(lambda x, key, table: host_sphere(x) + np.random.default_rng(key).normal())
        return quickly(noisy, args=(table,), stochastic=True, checkpoint=tmp_path / "runs.npz")

    assert search(tables[0]).fun == search(copy.deepcopy(tables[0])).fun
    with pytest.raises(ValueError, match="differs in its args"):
        search(tables[1])


def test_states_are_copied_to_the_host_only_to_be_saved(tmp_path, monkeypatch):
    copies, of = [], Saved.of
    monkeypatch.setattr(Saved, "of", lambda *parts: copies.append(parts) or of(*parts))
    monkeypatch.setattr("jaxde.drivers.hooks.saver._SECONDS_BETWEEN_SAVES", 1e6)
    seen = []
    quickly(sphere, callback=seen.append, checkpoint=tmp_path / "runs.npz")
    assert len(seen) > 50 and len(copies) == 2  # for the first save and the last
