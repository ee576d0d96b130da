import subprocess
import sys

import pytest

from tests.support import ROOT
from tests.test_docs import snippets


@pytest.mark.wide
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_works_installed_outside_the_checkout(source, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT)
        (package,) = tmp_path.glob("jaxde-*.whl")
    run(sys.executable, "-m", "venv", "fresh")
    run("fresh/bin/pip", "install", package)
    assert "best value" in run("fresh/bin/jaxde", "run", "cec2017:5", "--dim", "3", "--instance", "0")
    assert run("fresh/bin/python", "-c", snippets(ROOT / "README.md")[0])
