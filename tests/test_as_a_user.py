"""Every page of the manual and every example runs on an installed copy, with XLA's own settings and an empty cache."""

import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT
from tests.test_docs import PAGES, snippets

pytestmark = pytest.mark.manual

_PATIENCE = 900  # seconds: the stiff example takes some minutes on one core


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, ROOT], check=True)
    return folder


@pytest.fixture
def run(site, tmp_path):
    environment = {name: value for name, value in os.environ.items() if not re.match("XLA_|JAX", name)} | {
        "JAXDE_CACHE": str(tmp_path / "cache"),
        "MPLBACKEND": "agg",
        "PATH": f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(site),
    }

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=_PATIENCE)
        assert done.returncode == 0 and "UserWarning" not in done.stderr, done.stderr
        return done.stdout

    return run


def pages_with(language):
    return pytest.mark.parametrize("page", [it for it in PAGES if snippets(it, language)], ids=lambda page: page.name)


def test_it_is_the_installed_copy_that_runs(run, site):
    found = run(sys.executable, "-c", "import jaxde, jaxde_kernels; print(jaxde.__file__, jaxde_kernels.__file__)")
    assert found.count(str(site)) == 2


@pages_with("python")
def test_the_python_runs(page, run):
    run(sys.executable, "-c", "\n".join(snippets(page)))


@pages_with("sh")
def test_the_commands_run(page, run):
    """All but `make`, which is what runs these tests, and which .ci/run runs for the demo."""
    run("bash", "-ec", re.sub(r"^make .*", "", "\n".join(snippets(page, "sh")), flags=re.M) + "\njaxde --version")


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda example: example.name)
def test_the_example_runs(example, run, tmp_path):
    assert run(sys.executable, example) or list(tmp_path.glob("*.png"))
