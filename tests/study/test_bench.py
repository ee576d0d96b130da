import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

import jaxde
from jaxde.api.search import Search
from jaxde.cli import main
from jaxde.study import ahead
from jaxde.study.protocol import Protocol
from tests.support import compilations, programs_among

SMALL = {"dim": 2, "instance": 0, "functions": [1, 5], "runs": 3, "max_evals": 400, "complexity": False}


@pytest.mark.slow
def test_two_commands_with_a_users_own_algorithm(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("import jaxde\nblind = jaxde.ALGORITHMS['de'](scale=0, rate=0, population=30)")
    assert main("bench de mine.py:blind --suite classic --functions 7 --dim 2 --runs 4 --max-evals 400".split()) == 0
    manifest = json.loads(Path("results/blind/study.json").read_text())
    assert (
        manifest["format"] == 1
        and manifest["algorithm"]["scale"] == 0
        and "jax" in manifest["functions"]["7"]["versions"]
    )
    assert 0 < manifest["complexity"]["T1"] < manifest["complexity"]["T2"]
    assert sorted(path.name for path in Path("results/de").iterdir()) == ["de_D2_F7.txt", "study.json"]
    capsys.readouterr()
    assert main("compare results/blind results/de/ --json".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert sum(report["u_score"].values()) == 2 * 28 and len(report["tables"]["complexity"]["rows"]) == 2


@pytest.mark.slow
def test_the_records_are_the_protocols(tmp_path):
    (folder,) = jaxde.study.bench("de", tmp_path, **SMALL | {"suite": "cec2017-constrained", "functions": [12]})
    table, problem = np.loadtxt(folder / "de_D2_F12.txt"), jaxde.problems.cec2017_constrained(12, 2, instance=0)
    history = jaxde.minimize(
        problem, problem.lower, problem.upper, algorithm="de", runs=3, max_evals=400, history=20
    ).history
    assert table.shape == (21, 6) and (table[0, 1::2] == table[1, 1::2]).all()  # the first population is 10·D
    np.testing.assert_array_equal(table[1:, 1::2], history.violation.T)
    np.testing.assert_array_equal(np.isnan(table[:, ::2]), table[:, 1::2] > 0)


def test_it_resumes_with_only_what_is_missing(tmp_path, monkeypatch):
    run, started = Protocol.run, []

    def stops_once(protocol, search, checkpoint):
        started.append(checkpoint.name[1:3])
        if len(started) == 2:
            raise KeyboardInterrupt
        return run(protocol, search, checkpoint)

    monkeypatch.setattr(Protocol, "run", stops_once)
    with pytest.raises(KeyboardInterrupt):
        jaxde.study.bench("de", tmp_path / "broken", **SMALL)
    (resumed,), (whole,) = (jaxde.study.bench("de", tmp_path / name, **SMALL) for name in ("broken", "whole"))
    assert started == ["F1", "F5", "F5", "F1", "F5"]
    assert all(path.read_bytes() == (resumed / path.name).read_bytes() for path in whole.iterdir())
    with pytest.raises(ValueError, match="runs=3, not 4"):
        jaxde.study.bench("de", tmp_path / "whole", **SMALL | {"runs": 4})


def test_the_next_function_is_compiled_while_one_runs_and_only_once(tmp_path, monkeypatch):
    run, threads = Protocol.run, []

    def waits_for_the_next(protocol, search, checkpoint):
        assert ready.wait(120)
        with compilations() as compiled:
            curves = run(protocol, search, checkpoint)
        assert not programs_among(compiled)
        return curves

    def compile_(search):
        compile_now(search)
        threads.append(threading.current_thread())
        if len(threads) == 2:
            ready.set()

    ready, compile_now = threading.Event(), Search.compile
    monkeypatch.setattr(ahead, "core_count", lambda: 2)
    monkeypatch.setattr(Search, "compile", compile_)
    monkeypatch.setattr(Protocol, "run", waits_for_the_next)
    jaxde.study.bench("de", tmp_path, **SMALL | {"max_evals": 420})
    assert len(threads) == 2 and threading.main_thread() not in threads


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "de").mkdir()
    (tmp_path / "de" / "de_D2_F1.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="other files"):
        jaxde.study.bench("de", tmp_path, **SMALL)


def test_a_folder_of_format_1_still_opens_and_extends(tmp_path):
    stored = shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "de")
    before = (stored / "de_D2_F1.txt").read_bytes()
    jaxde.study.bench("de", tmp_path, **SMALL)
    assert (stored / "de_D2_F1.txt").read_bytes() == before and jaxde.study.compare([stored]).u_score == {"de": 12}


def test_a_folder_from_before_a_setting_existed_goes_on_as_it_was_begun(tmp_path):
    stored = shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "de")
    manifest = json.loads((stored / "study.json").read_text())
    (stored / "study.json").write_text(json.dumps(manifest | {"algorithm": {"class": "MLSHADERL", "population": None}}))
    with pytest.warns(UserWarning, match="begun with weighted_scale=True"):
        jaxde.study.bench({"de": "mlshade-rl"}, tmp_path, **SMALL | {"functions": [1]})
