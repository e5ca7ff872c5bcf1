"""The code in the README and the docs runs, and their links lead somewhere."""

import re
from importlib.util import find_spec

import examples
import numpy as np
import pytest
from support import CLASSES, ROOT, python

from comparisons import demo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if examples.blocks(page)], ids=name)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path):
    """In a process of their own, since they register methods, rebind names and start workers."""
    with python("import sys, examples; examples.run(sys.argv[1])", page, cwd=tmp_path) as child:
        child.communicate()
    assert child.returncode == 0


def test_links_between_pages_lead_to_a_file():
    links = [
        (page, to) for page in PAGES for to in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    ]
    assert links
    assert [f"{name(page)}: {to}" for page, to in links if not (page.parent / to).exists()] == []


def _anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_to_a_section_lead_to_its_heading():
    links = [
        (page, to, anchor)
        for page in PAGES
        for to, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text("utf-8"))
    ]
    assert links
    lost = [
        link for link in links if link[2] not in _anchors(link[0].parent / link[1] if link[1] else link[0])
    ]
    assert [f"{name(page)}: {to}#{anchor}" for page, to, anchor in lost] == []


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES) < 25_000


@pytest.mark.slow
def test_the_demo_ranks_each_solver_that_is_installed_and_names_the_others(capsys):
    demo.main(scale=0.01)
    table, notes = capsys.readouterr().out.split("\n\n", 1)
    ranks = {name: cells for name, *cells in (re.split(r"\s{2,}", line) for line in table.splitlines()[1:])}
    baselines = {name for name, package in [("GA", "pymoo"), ("PSO", "minionpy")] if find_spec(package)}
    papers = {f"{method} (paper)" for method in CLASSES if method != "auto"}
    assert ranks.keys() == {*CLASSES, *papers, "DE", *baselines}
    means = np.array(list(ranks.values()), dtype=float).mean(axis=0)
    np.testing.assert_allclose(means, [(len(ranks) + 1) / 2] * 4, atol=0.05)
    assert ("[baselines]" in notes) == (len(baselines) < 2)
