"""The README and the docs name all that is public, and their links lead somewhere."""

import dataclasses
import re

import jaxde
from tests.support import ROOT

PAGES = ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))


def snippets(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def test_the_reference_lists_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text() + (ROOT / "docs" / "variants.md").read_text()
    names = [name for module in (jaxde, jaxde.problems, jaxde.study, jaxde.parts) for name in module.__all__]
    assert [name for name in names if not re.search(rf"`[^`\n]*\b{name}\b", reference)] == []


def test_the_manual_names_every_setting():
    page = (ROOT / "docs" / "algorithms.md").read_text()
    names = {field.name for method in jaxde.ALGORITHMS.values() for field in dataclasses.fields(method)}
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []


def test_every_link_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in (*PAGES, ROOT / "CHANGELOG.md", *ROOT.glob("bench/*/README.md")):
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {path}#{anchor}"
