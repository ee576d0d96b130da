"""Folders that a released version wrote, each stopped in the middle of its last function."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxde
from tests.study.stored import write, write_third

STORED = Path(write.__file__).parent


def copied(name, out):
    return shutil.copytree(STORED / name, out / name)


def assert_goes_on(folder, checkpoint, table):
    """Finished results are untouched, and `table` begins with the records that the checkpoint held."""
    for finished in (STORED / folder.name).glob("*.txt"):
        assert (folder / finished.name).read_bytes() == finished.read_bytes()
    assert not (folder / checkpoint).exists()
    with np.load(STORED / folder.name / checkpoint) as saved:
        runs, best = saved["runs.states.numbers"], saved["runs.states.tree.record.best.f"]
        np.testing.assert_array_equal(table[4, runs], saved["runs.states.tree.record.history.f"][:, 4])
    assert (table[-1, runs] <= best).all()


def means(comparison):
    return {row[0]: row[4] for row in comparison.tables["functions"].rows}


@pytest.mark.parametrize("method", ["de", "auto"])
def test_a_stored_study_of_a_built_in_suite_is_scored_and_resumed(method, tmp_path):
    folder = copied(method, tmp_path)
    finals = np.loadtxt(folder / f"{method}_D2_F1.txt")[-1]
    assert means(jaxde.study.compare([folder])) == {"F1": finals.mean()}
    assert jaxde.study.bench(method, tmp_path, **write.CLASSIC) == [folder]
    table = np.loadtxt(folder / f"{method}_D2_F9.txt")
    assert_goes_on(folder, ".F9.checkpoint", table[1:])
    assert means(jaxde.study.compare([folder])) == {"F1": finals.mean(), "F9": table[-1].mean()}


def test_a_stored_study_of_own_problems_is_scored_and_resumed(tmp_path):
    folder, suite, calls = copied("own", tmp_path), write.own_suite(), []
    suite["host stopped"] = jaxde.on_host(write.bounded(lambda x: calls.append(x) or write.ring(x)))
    before = means(jaxde.study.compare([folder]))
    assert list(before) == list(suite)[:-1]
    np.testing.assert_allclose(list(before.values()), [0, 7, 0, -1, 0, 0], atol=0.1)

    jaxde.study.bench({"own": "de"}, tmp_path, suite=suite, **write.OWN)
    assert 200 <= len(calls) < 220  # the half that was missing, and a few to recognise the problem
    table = np.loadtxt(folder / "own_P7.txt")[:, ::2]
    assert_goes_on(folder, ".F7.checkpoint", table)
    assert means(jaxde.study.compare([folder])) == before | {"host stopped": table[-1].mean()}


def test_a_study_in_float32_with_no_digests_of_code_goes_on_and_gains_them(tmp_path, float32):
    folder = copied("third", tmp_path)
    jaxde.study.bench(write_third.METHODS, tmp_path, suite=write.own_suite(), **write.OWN)
    assert_goes_on(folder, ".F7.checkpoint", np.loadtxt(folder / "third_P7.txt")[:, ::2])
    edited = {"host ring": jaxde.on_host(write.bounded(lambda x: write.ring(x, 0.5 + (x @ x < 1e-9))))}
    with pytest.raises(ValueError, match="other code for host ring"):
        jaxde.study.bench(write_third.METHODS, tmp_path, suite=edited, **write.OWN)
