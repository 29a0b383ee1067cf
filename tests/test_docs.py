import doctest
import importlib
import re
from pathlib import Path

import pytest

import pdmpjax as pdmp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def case(page):
    marks = [pytest.mark.slow] * (page.name == "guide.md")
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(map(case, filter(blocks, PAGES))))
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "docs"})


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)]+)", page.read_text()):
            name, _, anchor = link.partition("#")
            end = page.parent / name if name else page
            assert end.exists(), f"{page.name}: {link}"
            assert not anchor or anchor in anchors(end), f"{page.name}: {link}"


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in pdmp.__all__ if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize(
    "name", ["sample", "simulate", "kernel", "expectation", "enclose"]
)
def test_docstring_examples(name):
    module = importlib.import_module(getattr(pdmp, name).__module__)
    failed, attempted = doctest.testmod(module)
    assert attempted > failed == 0
