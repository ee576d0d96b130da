"""Every snippet of the README and the docs runs, each page in a process of its own."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxde
from tests.support import ROOT, output_of, python


def snippets(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def run_commands(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)


def pages_with(language):
    pages = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if snippets(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_the_python_runs(page, tmp_path):
    output_of(python("\n".join(snippets(page)), cwd=tmp_path, env={"MPLBACKEND": "agg"}))


@pages_with("sh")
def test_the_commands_run(page, tmp_path):
    """All but `make`, which is what runs these tests, and which .ci/run runs for the demo."""
    run_commands(re.sub(r"^make .*", "", "\n".join(snippets(page, "sh")), flags=re.M) + "\njaxde --version", tmp_path)


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text() + (ROOT / "docs" / "variants.md").read_text()
    names = [name for module in (jaxde, jaxde.problems, jaxde.study, jaxde.parts) for name in module.__all__]
    for function in (jaxde.minimize, jaxde.Solver, jaxde.study.bench, jaxde.study.compare):
        names += inspect.signature(function).parameters
    names += [status.name for status in jaxde.Status]
    assert [name for name in names if not re.search(rf"`[^`\n]*\b{name}\b", reference)] == []
