"""Every Python snippet of the README and the docs runs, each page in a process of its own."""

import re

import pytest

from tests.support import ROOT, output_of, python


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if snippets(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_run(page, tmp_path):
    output_of(python("\n".join(snippets(page)), cwd=tmp_path))
