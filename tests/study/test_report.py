import csv
import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxde
from tests.study.test_entries import TABLE, folder
from tests.study.test_stored import copied
from tests.support import host_sphere, spy

NAMES = ["<img src=x onerror=alert(1)>", "=1+1", r"_a$^$&b|%\x"]
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    folders = [
        folder(root, name, {"x_F1.txt": TABLE * (i + 1), "x_F30.txt": TABLE + i}) for i, name in enumerate(NAMES)
    ]
    jaxde.study.compare(folders).write(root / "out")
    return root / "out"


def test_names_stay_text_in_tables(written):
    rows = list(csv.reader((written / "ranking.csv").read_text().splitlines()))
    assert [row[0] for row in rows[1:]] == [NAMES[0], "'=1+1", NAMES[2]] and sum(
        float(row[1]) for row in rows[1:]
    ) == 144
    assert r"\_a\$\textasciicircum{}\$\&b\textbar{}\%\textbackslash{}x & " in (written / "ranking.tex").read_text()
    assert r"| \<img src=x onerror=alert(1)\> |" in (written / "ranking.md").read_text()


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("p\r=1+1", "p =1+1"),
        ("\r\n=1+1", "'  =1+1"),
        ("p\u2028=1\x85+1", "p =1 +1"),
        ("p\udc80", "p "),
        ("\uff1d1+1", "'\uff1d1+1"),
        ("p;=1+1", "p;=1+1"),
    ],
)
def test_a_problems_name_is_one_cell_of_text(name, cell, tmp_path):
    stored = copied("own", tmp_path)
    manifest = json.loads((stored / "study.json").read_text())
    manifest["functions"][name] = manifest["functions"].pop("plain")
    (stored / "study.json").write_text(json.dumps(manifest))
    comparison = jaxde.study.compare([stored], functions=[name])
    table = comparison.tables["functions"]
    _, row = table.csv().splitlines()
    assert next(csv.reader([row]))[0] == cell and len(next(csv.reader([row], delimiter=";"))) == 1
    assert [len(form().splitlines()) for form in (table.text, table.markdown, table.latex)] == [4, 3, 8]
    assert comparison.as_dict()["functions"] == [name]
    if name == "p\r=1+1":
        assert "\r" not in comparison.html()


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium on the PATH")
def test_the_report_in_a_browser(written, tmp_path):
    probe = """<script>document.title = encodeURIComponent(JSON.stringify({
        ranking: [...document.querySelector("tbody").rows].map(row => row.cells[0].innerText),
        diagram: document.querySelector("svg").textContent,
        drawn: [...document.querySelectorAll("svg")].map(svg => svg.getBoundingClientRect().width),
        foreign: document.querySelectorAll("img, link, iframe, [src]").length + document.scripts.length - 1,
        overflow: document.documentElement.scrollWidth - innerWidth}))</script>"""
    page = tmp_path / "report.html"
    page.write_text((written / "report.html").read_text() + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --dump-dom" + " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(unquote(re.search("<title>(.*?)</title>", dom)[1]))
    assert seen["ranking"] == NAMES and all(name in seen["diagram"] for name in NAMES)
    assert len(seen["drawn"]) == 3 and min(seen["drawn"]) > 300 and seen["foreign"] == 0 and seen["overflow"] <= 0


def test_a_results_plot_is_its_median_history():
    result = spy.minimize(host_sphere, algorithm="de", runs=3, history=4)
    (line,) = jaxde.study.plot({"_$mine$": result}, Figure().subplots()).lines
    np.testing.assert_array_equal(line.get_xydata().T, [result.history.nfev[0], np.median(result.history.fun, axis=0)])
    assert line.axes.get_legend().get_texts()[0].get_text() == "_$mine$"
    with pytest.raises(ValueError, match="history="):
        jaxde.study.plot(spy.minimize(host_sphere, algorithm="de"))
