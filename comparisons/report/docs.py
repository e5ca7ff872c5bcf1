"""Fills the generated tables of the README and the docs, and draws the plots that they show."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from ..plan import Size
from ..store import Store
from ..suites import SUITES
from . import files, headline
from .runs import Results, Runs, changes
from .tables import Table

MARKED = re.compile(r"(<!-- table: (?P<name>\S+) -->\n).*?(<!-- /table -->)", re.DOTALL)
SHOWN = re.compile(r"\]\((?:docs/)?figures/([\w-]+)\.png\)")


def fill(page: str, tables: Mapping[str, Table]) -> str:
    """Put each table between its markers, ``<!-- table: NAME -->`` and ``<!-- /table -->``."""

    def filled(match: re.Match[str]) -> str:
        if match["name"] not in tables:
            raise ValueError(f"no table is named {match['name']!r}; there are {', '.join(tables)}")
        if "<!-- table:" in match[0][1:]:
            raise ValueError(f"the table {match['name']!r} lacks its closing marker, <!-- /table -->")
        return f"{match[1]}{tables[match['name']].markdown()}\n{match[3]}"

    return MARKED.sub(filled, page)


def _machines(results: Results) -> Table:
    stored = [runs.store.file(solver) for runs in results.values() for solver in runs.solvers]
    versions = sorted(
        {f"{package} {version}" for file in stored for package, version in file["versions"].items()}
    )
    machines = sorted({file["machine"] for file in stored})
    return Table(["Machine", "Versions"], [["; ".join(machines), ", ".join(versions)]], changes(results))


def load(stored: Path) -> dict[str, Results]:
    """The full results of each suite."""
    stores = {name: Store(stored / name) for name in SUITES}
    return {
        name: {block.name: Runs(block, stores[name]) for block in suite.blocks(Size.FULL)}
        for name, suite in SUITES.items()
    }


def merged(full: Mapping[str, Results]) -> Results:
    """The blocks of all suites."""
    return {name: runs for results in full.values() for name, runs in results.items()}


def generated(full: Mapping[str, Results]) -> tuple[dict[str, Table], dict[str, Callable[[], Figure]]]:
    """Every table and plot of the full results, by name."""
    everything = merged(full)
    tables = {"headline": headline.table(everything), "machines": _machines(everything)}
    figures: dict[str, Callable[[], Figure]] = {}
    for name, results in full.items():
        tables |= files.all_tables(SUITES[name], results)
        figures |= files.all_figures(name, results)
    return tables, figures


def pages(checkout: Path) -> list[Path]:
    """The pages that may hold generated parts."""
    return [checkout / "README.md", *sorted((checkout / "docs").rglob("*.md"))]


def update(checkout: Path, full: Mapping[str, Results]) -> None:
    """Rewrite the marked tables, and the plots under docs/figures that a page shows."""
    tables, figures = generated(full)
    shown = set()
    for path in pages(checkout):
        page = path.read_text(encoding="utf-8")
        if (new := fill(page, tables)) != page:
            path.write_text(new, encoding="utf-8")
        shown.update(SHOWN.findall(page))
    folder = checkout / "docs" / "figures"
    folder.mkdir(exist_ok=True)
    for name in sorted(shown & figures.keys()):
        figures[name]().savefig(folder / f"{name}.png", dpi=files.DOTS_AN_INCH)
