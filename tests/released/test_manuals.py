"""The snippets of each release's manual are programs written against it. Never change them."""

from pathlib import Path

import pytest

from tests.support import output_of, python
from tests.test_docs import run_commands

pytestmark = pytest.mark.released

# A page that two manuals share runs once.
PAGES = {page.read_text(): page for page in sorted(Path(__file__).parent.glob("*_manual/*.txt"))}


@pytest.mark.parametrize("page", PAGES.values(), ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_it_still_runs(page, tmp_path):
    if page.stem.endswith(".sh"):
        run_commands(page.read_text(), tmp_path)
    else:
        output_of(python(page.read_text(), cwd=tmp_path, env={"MPLBACKEND": "agg"}))
