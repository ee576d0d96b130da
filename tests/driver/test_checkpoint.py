import shutil
import signal
from pathlib import Path

import chex
import numpy as np
import pytest

import jaxde
from jaxde import Status
from tests.support import LOWER, UPPER, host_sphere, output_of, python, sphere, spy


def search(formula=host_sphere, **settings):
    return spy.minimize(formula, **{"runs": 3} | settings)


def halfway(result):
    return result.nfev.min() > 1500


def test_a_callback_sees_progress_and_stops_at_the_same_place_each_time():
    seen = []
    chex.assert_trees_all_equal(search(callback=seen.append), search())
    counts = np.array([result.nfev for result in seen])
    assert 50 < len(seen) <= 100 and (np.diff(counts, axis=0) > 0).all() and (seen[0].status == Status.RUNNING).all()
    stopped = search(callback=halfway)
    assert (stopped.status == Status.CALLBACK).all() and (stopped.nfev < 1600).all() and stopped.success.all()
    chex.assert_trees_all_equal(search(callback=halfway), stopped)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "runs.npz"
    search(callback=halfway, checkpoint=path)
    return path


def test_resuming_does_only_what_is_left(saved):
    resumed = search(checkpoint=saved)
    assert len(spy.points) < 0.6 * 3 * 3003
    chex.assert_trees_all_equal(resumed, search(), search(checkpoint=saved))
    assert len(spy.points) == 4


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
    monkeypatch.setattr("jaxde.driver.checkpoint.FORMAT", 0)
    with pytest.raises(ValueError, match="has format 1"):
        search(checkpoint=saved)


def stored_call(algorithm, **settings):
    def value(x):
        return jaxde.Constrained(sphere(x), x[0]) if algorithm == "auto" else sphere(x)

    return jaxde.minimize(
        value, LOWER, UPPER, algorithm=algorithm, max_evals=3200, history=4, refine=algorithm == "auto", **settings
    )


@pytest.mark.parametrize(
    "algorithm", ["auto", *(pytest.param(name, marks=pytest.mark.wide) for name in ("rdex", "mlshade-rl", "mbde"))]
)
def test_files_of_format_1_still_resume(algorithm, tmp_path):
    """They were written by `stored_call(algorithm, callback=halfway, checkpoint=...)`. Never write them again."""
    path = shutil.copy(Path(__file__).parent / "checkpoints" / f"format-1-{algorithm}.npz", tmp_path)
    seen = []
    result = stored_call(algorithm, checkpoint=path, callback=seen.append)
    assert seen[0].nfev > 1500 and result.nfev == 3200 and result.success and result.fun <= seen[0].history.fun[0]


def test_a_kill_in_the_middle_of_a_save_loses_nothing(tmp_path):
    code = """
        import os, signal, sys, jax.numpy as jnp, jaxde, jaxde.driver.host
        jaxde.driver.host._SECONDS_BETWEEN_SAVES, saves = 0, []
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
    killed = python(code, "die", cwd=tmp_path)
    assert killed.communicate() and killed.returncode == -signal.SIGKILL
    output_of(python(code, "resume", cwd=tmp_path))
