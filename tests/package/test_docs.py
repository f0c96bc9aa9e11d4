"""The code in the README, the manual and the docstrings runs, and says what it prints."""

import doctest
import inspect
import re

import pytest

import skmix
from tests.common import ROOT

MODULES = [skmix, skmix.datasets, skmix.inference, skmix.plotting]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


class Checker(doctest.OutputChecker):
    """Blank lines may be left out, and a count of EM steps varies with the processor."""

    def check_output(self, want, got, optionflags):
        want, got = (re.sub(r"in \d+ steps", "in N steps", text) for text in (want, got))
        return super().check_output(want, got, doctest.NORMALIZE_WHITESPACE)


def run(text, name):
    test = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    return doctest.DocTestRunner(Checker()).run(test)


@pytest.mark.parametrize(
    "target", [t for t in PUBLIC if not inspect.ismodule(t)], ids=lambda t: t.__name__
)
def test_every_public_name_has_a_working_example(target):
    failed, attempted = run(target.__doc__, target.__name__)
    assert (failed, attempted > 0) == (0, True)
    assert "$" not in target.__doc__
    assert f"   {target.__name__}\n" in (ROOT / "docs" / "api.md").read_text(
        encoding="utf-8"
    )
    for name in inspect.signature(target).parameters:
        assert name[0] == "_" or re.search(
            rf"^\s*{name} : ", target.__doc__, re.MULTILINE
        ), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages_run_and_their_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert run(text, page.name).failed == 0
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_every_picture_is_drawn_by_an_example():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "examples").glob("*.py"))
    pictures = sorted((ROOT / "docs" / "images").iterdir())
    assert pictures
    assert [path.name for path in pictures if f'savefig("{path.name}"' not in code] == []


def test_the_figures_of_the_readme_are_lines_of_the_performance_page():
    figures = (
        (ROOT / "README.md").read_text("utf-8").split("## Figures")[1].split("\n## ")[0]
    )
    lines = [line for line in figures.splitlines() if line.startswith("|")]
    page = (ROOT / "docs" / "performance.md").read_text("utf-8").splitlines()
    assert lines
    assert [line for line in lines if line not in page] == []
