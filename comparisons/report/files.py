"""Writes a suite's CSV, Markdown and plots."""

from __future__ import annotations

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from . import coco_logs, plots, tables
from .runs import Results, changes
from .suite import Suite
from .tables import Table

DOTS_AN_INCH = 90


def _with_errors(results: Results) -> Results:
    """The blocks that measure errors and have results."""
    return {
        name: runs for name, runs in results.items() if any("hits" in r[0] for r in runs.records.values())
    }


def all_tables(suite: Suite, results: Results) -> dict[str, Table]:
    """A suite's own tables, then a summary and the errors of each block."""
    found = dict(suite.tables(results))
    for name, runs in results.items():
        if name in _with_errors(results) or not runs.solvers:
            found |= {f"{name}-summary": tables.summary(runs), f"{name}-errors": tables.errors(runs)}
    return found


def all_figures(name: str, results: Results) -> dict[str, Callable[[], Figure]]:
    """How to draw each of a suite's plots. A solver alone is compared with nothing, and gets none.

    Blocks that repeat some of another's cases for the slow peers are drawn apart.
    """
    compared = [runs for runs in _with_errors(results).values() if len(runs.block.solvers) > 1]
    cases = {runs: set(runs.block.cases) for runs in compared}
    cuts = [runs for runs in compared if any(cases[runs] < other for other in cases.values())]
    panels = {
        f"{name}-targets": [runs for runs in compared if runs not in cuts],
        f"{name}-slow-targets": cuts,
    }
    figures: dict[str, Callable[[], Figure]] = {
        title: partial(plots.targets, blocks) for title, blocks in panels.items() if blocks
    }
    if panels[f"{name}-targets"]:
        figures[name] = partial(plots.typical_errors, panels[f"{name}-targets"])
    return figures | {f"{runs.block.name}-convergence": partial(plots.convergence, runs) for runs in compared}


def provenance(results: Results) -> Table:
    """The commands, machines and versions that the stored results came from."""
    origins: dict[tuple[str, str, str], list[str]] = {}
    stores = {solver: runs.store for runs in results.values() for solver in runs.solvers}
    for solver, store in stores.items():
        file = store.file(solver)
        versions = ", ".join(f"{package} {version}" for package, version in sorted(file["versions"].items()))
        origins.setdefault((f"`{file['command']}`", file["machine"], versions), []).append(solver.name)
    rows = [[", ".join(names), *origin] for origin, names in origins.items()]
    return Table(["Solvers", "Command", "Machine", "Versions"], rows, changes(results))


def _write_csv(results: Results, path: Path) -> None:
    rows = [
        {
            "block": name,
            "problem": case.label,
            "seed": case.seed,
            "budget": case.budget,
            "solver": solver.name,
        }
        | {field: value for field, value in record.items() if field != "hits"}
        for name, runs in results.items()
        for solver, records in runs.records.items()
        for case, record in zip(runs.block.cases, records, strict=True)
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        file.writelines(f"# {' | '.join(origin)}\n" for origin in provenance(results).rows)
        writer = csv.DictWriter(file, list(dict.fromkeys(field for row in rows for field in row)))
        writer.writeheader()
        writer.writerows(rows)


def write(suite: Suite, results: Results, folder: Path, draw: bool = True) -> Path:
    """Write everything into `folder`, and give the path of the Markdown report."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_csv(results, folder / "runs.csv")
    parts = [f"# {suite.name}", suite.description]
    parts += [f"## {name}\n\n{table.markdown()}" for name, table in all_tables(suite, results).items()]
    for name, figure in all_figures(suite.name, results).items() if draw else ():
        figure().savefig(folder / f"{name}.png", dpi=DOTS_AN_INCH)
        parts.append(f"## {name}\n\n![{name}]({name}.png)")
    parts.append(f"## Provenance\n\n{provenance(results).markdown()}")
    if suite.name == "bbob":
        for name, runs in results.items():
            coco_logs.write(runs, folder / "coco" / name)
    report = folder / "report.md"
    report.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return report
