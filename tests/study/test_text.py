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


def test_a_file_that_may_be_cut_is_named(tmp_path):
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
def test_a_long_table_reads_whole(form, rows, tmp_path):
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


def test_a_small_zip_of_a_huge_table_is_refused_before_it_is_unpacked(tmp_path):
    path = zipped(tmp_path / "A.zip", {"A_F1.txt": b"0 " * 20 * 2**20})
    assert peak_of_refusal(path, "A_F1.txt would unpack to 40 MB, and the limit is 32 MB") < 1e6


def test_a_huge_plain_file_is_refused_before_it_is_read(tmp_path):
    with (folder(tmp_path, "A", {}) / "A_F1.txt").open("wb") as file:
        file.truncate(2**30 + 1)
    assert peak_of_refusal(tmp_path / "A", "A_F1.txt has over 1 GB") < 1e6


@pytest.mark.parametrize("as_zip", [False, True])
def test_a_small_matlab_file_of_a_huge_table_is_refused(as_zip, tmp_path):
    content = io.BytesIO()
    savemat(content, {"a": np.zeros((200_000, 25), np.uint8)}, do_compression=True)
    files = {"A_F1.mat": content.getvalue()}
    path = zipped(tmp_path / "A.zip", files) if as_zip else folder(tmp_path, "A", files)
    assert peak_of_refusal(path, "A_F1.mat.*would unpack to over 32 MB") < 20e6


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_matlab_file_of_version_4(dtype, tmp_path):
    savemat(folder(tmp_path, "A", {}) / "A_F1.mat", {"a": TABLE.astype(dtype)}, format="4")
    np.testing.assert_array_equal(read(tmp_path / "A").f, TABLE)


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
