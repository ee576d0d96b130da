"""The snippets of each release's manual are programs written against it. Never change them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import output_of, python
from tests.test_docs import PAGES, snippets

pytestmark = pytest.mark.released

# A page that two manuals share runs once, and one that is still in today's is left to `make test-manual`.
CURRENT = {"\n".join(snippets(page, language)) for page in PAGES for language in ("python", "sh")}
STORED = {page.read_text(): page for page in sorted(Path(__file__).parent.glob("*_manual/*.txt"))}


@pytest.mark.parametrize(
    "page", [STORED[text] for text in STORED if text not in CURRENT], ids=lambda page: f"{page.parent.name}-{page.stem}"
)
def test_it_still_runs(page, tmp_path):
    if page.stem.endswith(".sh"):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(["bash", "-ec", page.read_text()], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    else:
        output_of(python(page.read_text(), cwd=tmp_path, env={"MPLBACKEND": "agg"}))
