"""Folders of `bench` whose files have since been cut, edited or lost."""

import functools
import json
import operator
import re

import numpy as np
import pytest

import jaxde
from jaxde.study.own import OwnProtocol
from tests.study.stored import write
from tests.study.test_stored import STORED, copied

FILES = {"de": "de_D2_F1.txt", "own": "own_P4.txt"}
DAMAGE = {
    "empty": lambda text: "",
    "cut inside the last number": lambda text: text[:-2],
    "cut at a line end": lambda text: text[: text.rindex("\n", 0, -1) + 1],
    "cut inside a line": lambda text: text[: text.rindex("\t")],
    "zeros for its end": lambda text: text[:-40] + "\0" * 40,
    "a line twice": lambda text: text + text.splitlines(True)[-1],
    "a column lost": lambda text: re.sub(r"\t[^\t]*\n", "\n", text),
    "a NaN": lambda text: text[: text.rindex("\t")] + "\tNaN\n",
}


def bench(folder):
    if folder.name == "de":
        return jaxde.study.bench("de", folder.parent, **write.CLASSIC | {"functions": [1]})
    return jaxde.study.bench(
        {"own": "de"}, folder.parent, suite=write.own_suite(), functions=["host ring"], **write.OWN
    )


def edit(folder, path, *value):
    """Set the manifest's entry at this path of keys, or with no value, remove it."""
    manifest = json.loads((folder / "study.json").read_text())
    parent = functools.reduce(operator.getitem, path[:-1], manifest)
    parent.update({path[-1]: value[0]}) if value else parent.pop(path[-1])
    (folder / "study.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", FILES)
def test_a_damaged_result_is_refused_by_compare_and_run_again_by_bench(name, damage, tmp_path):
    folder = copied(name, tmp_path)
    file = folder / FILES[name]
    whole = np.loadtxt(file)
    file.write_text(DAMAGE[damage](file.read_text()))
    with pytest.raises(ValueError, match=FILES[name]):
        jaxde.study.compare([folder])
    with pytest.warns(UserWarning, match=f"run again.*{FILES[name]}"):
        bench(folder)
    assert np.loadtxt(file).shape == whole.shape
    np.testing.assert_allclose(np.loadtxt(file)[-1], whole[-1], atol=0.1)
    assert jaxde.study.compare([folder]).u_score


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_whole_results_of_any_length_are_not_run_again(tmp_path):
    """F16 has two variables whatever the study's dimension, and neither budget is a multiple of the records."""
    own = {"suite": write.own_suite(), "functions": ["host fit"], "max_evals": 1234}
    for name, settings in {
        "classic": write.CLASSIC | {"dim": 7, "functions": [16], "max_evals": 215},
        "own": own,
    }.items():
        for _ in range(2):
            folders = jaxde.study.bench({name: "de"}, tmp_path, **settings | {"runs": 1})
        assert jaxde.study.compare(folders).u_score == {name: 0}


SETTINGS = [("protocol", key) for key in ("suite", "dim", "runs", "max_evals", "key", "instance", "dtype")]
KEYS = [("de", (key,)) for key in ("format", "protocol", "algorithm", "functions")]
KEYS += [("de", path) for path in (*SETTINGS, ("algorithm", "class"))]
KEYS += [("de", ("functions", "1", key)) for key in ("file", "data")]
KEYS += [("own", ("functions", "host ring", key)) for key in ("file", "bounds", "noisy", "probe")]


@pytest.mark.parametrize(("name", "path"), KEYS, ids=str)
def test_a_key_that_is_missing_or_of_the_wrong_type_is_named(name, path, tmp_path):
    for case, value in enumerate([(), (["1"],), (1.5,)]):
        folder = copied(name, tmp_path / str(case))
        edit(folder, path, *value)
        for call in (bench, lambda folder: jaxde.study.compare([folder])):
            with pytest.raises(ValueError, match=rf"study.json is damaged \({'.'.join(path)} is"):
                call(folder)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("complexity",), {"T1": 1.0}),
        (("functions", "plain"), None),
        (("functions", "plain", "probe"), [float("nan")]),
        (("functions", "plain", "sample"), {"rows": [[1.0]]}),
        (("functions", "plain", "file"), "OWN_P2.txt"),
    ],
    ids=str,
)
def test_other_damage_to_the_manifest(path, value, tmp_path):
    edit(folder := copied("own", tmp_path), path, value)
    with pytest.raises(ValueError, match="study.json is damaged"):
        bench(folder)


@pytest.mark.parametrize(
    "file", ["../out.txt", "{root}/out.txt", "..\\out.txt", "C:out.txt", "study.json", "link/a.txt"]
)
def test_a_file_that_leaves_the_folder_is_refused(file, tmp_path):
    folder = copied("de", tmp_path)
    (folder / "link").symlink_to(tmp_path)
    edit(folder, ("functions", "1", "file"), file.format(root=tmp_path))
    with pytest.raises(ValueError, match=r"study.json is damaged \(functions.1.file"):
        bench(folder)
    assert list(tmp_path.iterdir()) == [folder]


def test_a_problem_lost_from_the_manifest_is_run_again_without_harm_to_the_others(tmp_path):
    edit(folder := copied("own", tmp_path), ("functions", "host ring"))
    with pytest.raises(ValueError, match="study.json lists no problem for own_P4.txt"):
        jaxde.study.compare([folder])
    bench(folder)
    manifest = json.loads((folder / "study.json").read_text())
    assert manifest["functions"]["host ring"]["file"] == "own_P4.txt"
    assert OwnProtocol.read(manifest).number("host stopped", manifest) == 7
    assert (folder / ".F7.checkpoint").read_bytes() == (STORED / "own/.F7.checkpoint").read_bytes()
