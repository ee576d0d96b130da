"""Entrants' files, as they really come."""

import json
import shlex
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from jaxde.cli import main
from jaxde.study import compare
from jaxde.study.entries import read_entries
from tests.support import SHARED, needs_shared

TABLE = np.array([[9.5, 8.25, 1234.5], [4.5, 8.25, 0.125], [4.5, 2.75, 0.125], [0.5, 2.75, 0.0]])


def text(table=TABLE, delimiter="\t", end="\n", number=repr):
    return "".join(delimiter.join(map(number, row)) + end for row in np.asarray(table).tolist())


def folder(parent, name, files):
    (parent / name).mkdir()
    for file, content in files.items():
        content = content if isinstance(content, str | bytes) else text(content)
        (parent / name / file).write_bytes(content if isinstance(content, bytes) else content.encode())
    return parent / name


def read(path, **said):
    return read_entries([path], None, None, None, **said).curves[1][0]


def german(value):
    return repr(value).replace(".", ",")


FORMS = {
    "trailing tabs": text(end="\t\r\n"),
    "spaces": text(delimiter="   ", number="{:15.7e}".format),
    "commas": text(delimiter=", "),
    "quoted, with a title and header": 'Results,,\n"run 1","run 2","run 3"\n'
    + text(delimiter=",", number='"{}"'.format)
    + ",,\n",
    "semicolons and decimal commas": text(delimiter=";", number=german).encode("utf-8-sig"),
    "spaces and decimal commas": text(delimiter=" ", number=german),
    "UTF-16": text(end="\r\n").encode("utf-16"),
    "Octave": "# Created by Octave\n# name: Min_EV\n# rows: 4\n" + text(delimiter=" "),
    "runs in rows": TABLE.T,
    "a last record of counts": np.vstack([TABLE, [300_000, 300_000, 4127]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(form, tmp_path):
    np.testing.assert_array_equal(read(folder(tmp_path, "A", {"L-SRTDE_F1_D30.txt": FORMS[form]})).f, TABLE)


def test_a_binary_matlab_file(tmp_path):
    savemat(folder(tmp_path, "A", {}) / "RDE_F1_Min_EV.mat", {"Min_EV": TABLE, "runs": 3})
    np.testing.assert_array_equal(read(tmp_path / "A").f, TABLE)


def test_pairs_of_value_and_violation(tmp_path):
    curves = read(
        folder(tmp_path, "A", {"A_F1.csv": "-nan(ind),3,NaN,9\n7,0,#N/A,4\n6,-2,,1\n".replace(",,", ",nan,")}),
        runs_in="columns",
    )
    assert curves.f.tolist() == [[np.inf] * 2, [7, np.inf], [6, np.inf]] and curves.violation.tolist() == [
        [3, 9],
        [0, 4],
        [0, 1],
    ]


def test_the_first_populations_record_is_dropped_if_another_folder_lacks_it(tmp_path):
    table = np.linspace([9.5, 8.5, 7.5], [0.5, 1.5, 2.5], 1001)
    folders = [folder(tmp_path, name, {"x_F1.txt": part}) for name, part in (("A", table), ("B", table[1:].T))]
    assert compare(folders).u_score == {"A": 15, "B": 15}


@pytest.mark.parametrize(
    ("first", "second", "message", "remedy"),
    [
        ({1: [[3.5, 2.5], [2.5, 1.5]]}, None, "A_F1.txt: its runs could be", "--runs-in rows"),
        ({1: [[8e6, 9e6, 9e6], [7e6, 7e6, 8e6], [3e5] * 3]}, None, "A_F1.txt: its last record", "--last-record count"),
        ({1: [[3.5, 0, 9.5, 0], [2.5, 0, 1.5, 0]]}, None, "A_F1.txt: its columns could be", "--constrained yes"),
        (dict.fromkeys(range(1, 30), TABLE), None, "A_F29.txt: its number could be", "--numbering skip-f2"),
        ({1: TABLE, 4: TABLE}, {1: TABLE, 5: TABLE}, "A_F4.txt: its number", "--numbering A=skip-f2 --numbering B=cec"),
        ({1: TABLE, 30: TABLE}, {1: TABLE}, "B has no file for F30", "--functions common"),
        ({1: TABLE}, {1: TABLE[:, :2]}, "B_F1.txt has 2 runs", "--runs 2"),
        ({1: TABLE}, {1: TABLE[1:]}, "B_F1.txt: it has 3 records", "--first-record A=yes --first-record B=no"),
    ],
)
def test_a_doubt_names_the_file_and_the_flag_that_settles_it(first, second, message, remedy, tmp_path, capsys):
    sides = {"A": first, "B": second or first}
    command = [
        "compare",
        *(str(folder(tmp_path, n, {f"{n}_F{k}.txt": t for k, t in s.items()})) for n, s in sides.items()),
        "--json",
    ]
    assert main(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and remedy.split()[0] in line
    assert main(command + remedy.split()) == 0 and set(json.loads(capsys.readouterr().out)["u_score"]) == {"A", "B"}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"A_F1.txt": ""}, "A_F1.txt is empty"),
        ({"A_F1.txt": text()[:-5]}, "line 4: 2 numbers"),
        ({"A_F1.txt": text().replace("\n4.5", "\n", 1)}, "line 2"),
        ({"A_F1.txt": "1,234;5\n1,000;4"}, "'1,234' is not plainly a number"),
        ({"A_F1.txt": text().replace("9.5", "#DIV/0!")}, "line 1: '#DIV/0!'"),
        ({"A_F1.txt": np.linspace([0, 9.5, 8.5], [1000, 0.5, 0.5], 1001)}, "number its records"),
        ({"A_F1.txt": np.vstack([[1, 2, 3], np.full((1000, 3), 7.5)])}, "number its runs"),
        ({"A_F1.xlsx": b"PK\x03\x04"}, "save it as CSV"),
        ({"A_F1.mat": b"MATLAB 7.3 MAT-file"}, "-v6"),
        ({"A_F1.txt": TABLE, "A_F1.csv": TABLE}, "same function"),
        ({"A_D10_F1.txt": TABLE, "A_D30_F1.txt": TABLE}, "--dim"),
        ({"A_F1.txt": TABLE, "study.json": "{"}, "study.json is damaged"),
        ({"notes.txt": "hello"}, "no result files"),
    ],
)
def test_what_cannot_be_read_is_named(files, message, tmp_path):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read(folder(tmp_path, "A", files))


@needs_shared
def test_the_authors_own_files_end_in_their_listed_results():
    reference = SHARED / "reference"
    folders = [reference / "curves" / name for name in ("RDEx", "RDE26")]
    entries = read_entries(folders, None, None, None, numbering={"RDEx": "skip-f2", "RDE26": "cec"})
    assert list(entries.curves) == [1, 5, 10]
    for curves, name in zip(entries.curves[10], ("rdex", "rde26"), strict=True):
        np.testing.assert_allclose(
            curves.f[-1], json.loads((reference / f"{name}-D30.json").read_text())["10"], rtol=1e-5
        )


def tables_by_function():
    random = np.random.default_rng(0)
    return {k: 50 * np.cumprod(random.uniform(0.1, 1, (7, 3)), axis=0) for k in (1, 3, 10, 30)}


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content if isinstance(content, str | bytes) else text(content))
    return path


def assert_reads_as_the_clean_folder(path, **settings):
    entries = read_entries([path], None, None, settings.pop("dim", None), **settings)
    assert entries.names == ["A"] and list(entries.curves) == list(tables_by_function())
    for k, table in tables_by_function().items():
        np.testing.assert_array_equal(entries.curves[k][0].f, table)


@pytest.mark.parametrize("as_zip", [False, True])
@pytest.mark.parametrize(
    "name", ["jSOa_D30_S{}.txt", "mLSAHDE_LR_F#{}_D#30.dat", "NAME_{}_30.txt", "DE2024v2_30_{:02}.csv", "DE_F5_{}.txt"]
)
def test_the_function_is_the_number_that_varies(name, as_zip, tmp_path):
    files = {name.format(k): table for k, table in tables_by_function().items()} | {"readme_2024.txt": "hello"}
    if as_zip:
        litter = {f"__MACOSX/A v2/._{each}": b"\0\5" for each in files} | {"A v2/.DS_Store": "", "A v2/code/": ""}
        data = {f"A v2/code/input_data/shift_data_{k}.txt": "1 2" for k in (1, 2)}
        files = {f"A v2\\results\\{each}": content for each, content in files.items()} | litter | data
    assert_reads_as_the_clean_folder(zipped(tmp_path / "A.zip", files) if as_zip else folder(tmp_path, "A", files))


def test_two_numbers_that_vary_get_a_question_unless_one_is_the_dimension_asked_for(tmp_path):
    files = {
        f"N_{k}_{dim}.txt": table * dim / 30 if dim != 30 else table
        for k, table in tables_by_function().items()
        for dim in (10, 30)
    }
    path = folder(tmp_path, "A", files)
    with pytest.raises(ValueError, match=r"which number is the function's.*A=N_\{f\}_30.txt.*A=N_1_\{f\}.txt"):
        compare([path])
    assert_reads_as_the_clean_folder(path, dim=30)
    assert_reads_as_the_clean_folder(path, files="N_{f}_30.txt")
    with pytest.raises(ValueError, match=r"B=N_\{f\}_\*.txt' or .*B=N_\*_\{f\}.txt"):
        compare([folder(tmp_path, "B", {"N_1_3.txt": TABLE, "N_3_4.txt": TABLE})])


def test_a_zip_that_is_too_large_or_damaged_is_refused(tmp_path, monkeypatch):
    path = zipped(tmp_path / "A.zip", {"A_F1.txt": TABLE, "padding": bytes(2**21)})
    whole = path.read_bytes()
    for spoilt, message in ((whole[:-30], "not a zip"), (whole[:45] + bytes(9) + whole[54:], "cannot be unpacked")):
        (tmp_path / "B.zip").write_bytes(spoilt)
        with pytest.raises(ValueError, match=message):
            compare([tmp_path / "B.zip"])
    monkeypatch.setattr("jaxde.study.files.MOST_UNPACKED", 2**20)
    with pytest.raises(ValueError, match="unpack to 2 MB, and the limit is 1 MB"):
        compare([path])


def test_each_doubt_in_turn_names_an_option_that_leads_on(tmp_path, capsys):
    square, whole = [[3.5, 2.5], [2.5, 1.5]], range(1, 30)
    a = folder(tmp_path, "A one", {f"A_D{dim}_F{k}.txt": square for k in whole for dim in (10, 30)})
    b = folder(tmp_path, "B", {f"B_F{k}.txt": [[3.5, 2.5, 9.5], [2.5, 1.5, 0.5]] for k in whole[:-1]})
    command = ["compare", str(a), str(b), "--json"]
    while main(command) == 2 and len(command) < 30:
        command += shlex.split(capsys.readouterr().err.rpartition(": pass ")[2])[:2]
    assert {"--dim", "--runs-in", "--numbering", "--functions", "--runs"} <= set(command)
    assert set(json.loads(capsys.readouterr().out)["u_score"]) == {"A one", "B"}
