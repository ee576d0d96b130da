"""Entrants' files that are cut, hold a stray cell, are of another kind, or are huge."""

import io
import tracemalloc

import numpy as np
import pytest
from scipy.io import savemat

from jaxde.study import compare
from jaxde.study.entries import read_entries
from tests.study.test_entries import TABLE, folder, german, read, text, zipped

RUNS = 100 * np.cumprod(np.random.default_rng(0).uniform(0.1, 0.5, (12, 4)), axis=0)
PAIRS = np.array([[np.nan, 3, np.nan, 9], [7.5, 0, np.nan, 4], [6.5, 0, 8.5, 0], [5.5, 0, 2.5, 0]])


def with_cell(table, row, column, cell):
    rows = [line.split("\t") for line in text(table).splitlines()]
    rows[row][column] = cell
    return "".join("\t".join(cells) + "\n" for cells in rows)


@pytest.mark.parametrize(
    ("content", "place"),
    [
        (with_cell(RUNS, 5, 2, "NaN"), "line 6, column 3"),
        (with_cell(RUNS, 0, 0, "N/A"), "line 1, column 1"),
        (with_cell(RUNS, 11, 1, "#N/A"), "line 12, column 2"),
        ("Title\n\n# runs in rows\n" + with_cell(RUNS.T, 2, 7, "nan"), "line 6, column 8"),
        ("".join("\t" + line for line in with_cell(RUNS, 5, 2, "NA").splitlines(True)), "line 6, column 4"),
        (with_cell(PAIRS, 3, 0, "NaN"), "line 4, column 1"),
        (with_cell(PAIRS, 2, 3, "NaN"), "line 3, column 4"),
        (with_cell(RUNS, 0, 0, ""), "line 1: column 1 is empty"),
    ],
    ids=lambda value: value if value.startswith("line") else "",
)
def test_a_stray_cell_is_named(content, place, tmp_path):
    folders = [folder(tmp_path, name, {"x_F1.txt": each}) for name, each in (("A", content), ("B", RUNS))]
    with pytest.raises(ValueError, match=f"A.x_F1.txt, {place}"):
        compare(folders)


def test_a_stray_nan_in_a_matlab_file_is_named(tmp_path):
    savemat(folder(tmp_path, "A", {}) / "A_F1.mat", {"a": np.where(RUNS[5, 2] == RUNS, np.nan, RUNS)})
    with pytest.raises(ValueError, match="A_F1.mat, row 6, column 3"):
        read(tmp_path / "A")


LOG = "evaluations raw_y\n1 9.3283323716\n2 6.3645936598\n7 0.8969796451\n13 0.3241178001\n"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"data_f1/IOHprofiler_f1_DIM2.dat": LOG}, "DIM2.dat is a log of IOHprofiler"),
        ({f"data_f1/IOHprofiler_f1_DIM{dim}.dat": LOG * 3 for dim in (2, 5)}, "is a log of IOHprofiler"),
        ({"A_F1.csv": LOG.replace(" ", ",")}, "is a log of IOHprofiler"),
        ({"A_F1.dat": '"function evaluation" "current f(x)"\n1 9.5\n2 6.5\n'}, "is a log of IOHprofiler"),
        ({"A_F1.dat": "% f evaluations | g evaluations | best\n1 0 9.5\n2 0 6.5\n"}, "is a log of COCO"),
        ({"A_F1.txt": LOG.partition("\n")[2]}, "first column counts up"),
    ],
)
def test_a_log_of_evaluations_is_refused_as_one(files, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        compare([zipped(tmp_path / "A.zip", files)])


@pytest.mark.parametrize(
    ("whole", "lost"),
    [
        (text(RUNS, number="{:.8e}".format), 1),
        (text(RUNS, number="{:.8e}".format), 6),
        (text(RUNS + 50, number="{:.6f}".format), 3),
        (text(RUNS.T, ",", number="{:.12f}".format), 2),
        (text(RUNS), 4),
        (text(np.vstack([RUNS[:3], RUNS[2]])), 9),
    ],
    ids=range(6),
)
def test_a_last_number_that_is_cut_is_told_from_a_last_line_without_an_end(whole, lost, tmp_path):
    files = {"A": whole, "B": whole[:-1], "C": whole[: -1 - lost]}
    ended, unended, cut = (folder(tmp_path, name, {"x_F1.txt": content}) for name, content in files.items())
    np.testing.assert_array_equal(read(unended).f, read(ended).f)
    with pytest.raises(ValueError, match=r"x_F1.txt, line \d+, column \d+: the file seems cut"):
        read(cut)


def test_the_folders_other_files_show_that_one_may_be_cut(tmp_path):
    (note,) = compare([folder(tmp_path, "A", {"x_F1.txt": TABLE, "x_F30.txt": text()[:-1]})]).notes
    assert "x_F30.txt: its last line has no end" in note
    whole = np.linspace([9.5, 8.5, 7.5], [0.5, 1.5, 2.5], 1001)
    with pytest.raises(ValueError, match="x_F30.txt has 1000 records but .*x_F1.txt has 1001"):
        compare([folder(tmp_path, "B", {"x_F1.txt": whole, "x_F30.txt": whole[:-1]})])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32"])
def test_wide_encodings(encoding, tmp_path):
    np.testing.assert_array_equal(read(folder(tmp_path, "A", {"x_F1.txt": text().encode(encoding)})).f, TABLE)


@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize(
    "form", [{}, {"delimiter": " ", "number": german}, {"delimiter": ",", "number": lambda v: f'"{german(v)}"'}]
)
def test_a_table_of_many_blocks_reads_whole(form, rows, tmp_path):
    table = np.linspace([9.5, 8.5], [0.5, 1.5], 16_000)
    content = "Title\n" + text(table.T if rows else table, **form)
    np.testing.assert_array_equal(read(folder(tmp_path, "A", {"x_F1.txt": content})).f, table)


def peak_of_refusal(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_entries([path], None, None, None)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


SIZE = 4_000_000
HUGE = {
    "plain": ("0 " * 24 + "0\n", "utf-8"),
    "one column": ("0\n", "utf-8"),
    "CSV": ('"0",' * 24 + "0\n", "utf-8"),
    "decimal commas": ("0,5;" * 24 + "0,5\n", "utf-8"),
    "one line": ("0 ", "utf-8"),
    "one cell": ("x", "utf-8"),
    "UTF-16": ("0\t" * 24 + "0\r\n", "utf-16"),
}


@pytest.fixture
def small_limit(monkeypatch):
    """The limit and the tables are scaled down, to keep the tests quick."""
    monkeypatch.setattr("jaxde.study.numbers._ALWAYS_ALLOWED", 20_000, raising=False)
    monkeypatch.setattr("jaxde.study.text._BLOCK", 2**12)


@pytest.mark.parametrize("form", HUGE)
def test_a_small_zip_of_a_huge_table_takes_little_memory(form, tmp_path, small_limit):
    unit, encoding = HUGE[form]
    path = zipped(tmp_path / "A.zip", {"A_F1.txt": (unit * (SIZE // len(unit))).encode(encoding)})
    assert peak_of_refusal(path, "A_F1.txt.*if you trust it, unpack it") < SIZE / 2


@pytest.mark.parametrize("form", ["plain", "one line"])
def test_a_table_of_20_mb_takes_less_than_twice_that(form, tmp_path):
    unit, _ = HUGE[form]
    assert peak_of_refusal(zipped(tmp_path / "A.zip", {"A_F1.txt": unit * (20 * 10**6 // len(unit))}), "A_F1") < 40e6


@pytest.mark.parametrize("as_zip", [False, True])
def test_a_huge_compressed_matlab_file_takes_little_memory(as_zip, tmp_path, small_limit):
    content = io.BytesIO()
    savemat(content, {"a": np.zeros((SIZE // 25, 25), np.uint8)}, do_compression=True)
    files = {"A_F1.mat": content.getvalue()}
    path = zipped(tmp_path / "A.zip", files) if as_zip else folder(tmp_path, "A", files)
    assert peak_of_refusal(path, "A_F1.mat would unpack to more than 20,000 numbers") < SIZE


def test_a_compressed_matlab_file_of_a_usual_size_is_read_from_a_zip(tmp_path):
    content = io.BytesIO()
    savemat(content, {"name": "mine", "settings": {"rate": 0.9}, "a": TABLE}, do_compression=True)
    np.testing.assert_array_equal(read(zipped(tmp_path / "A.zip", {"A_F1.mat": content.getvalue()})).f, TABLE)


def test_many_runs_are_scored_in_little_memory_and_too_many_are_refused(tmp_path):
    path = folder(tmp_path, "A", {"A_F1.txt": [np.arange(1501) + 0.5]})
    tracemalloc.start()
    scores, peak = compare([path]).u_score, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scores == {"A": 1501 * 1500} and peak < 1501**2
    with pytest.raises(ValueError, match="50,001 runs.*--runs"):
        read(folder(tmp_path, "B", {"B_F1.txt": [np.arange(50_001) + 0.5]}))
