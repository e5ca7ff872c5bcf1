"""The head-to-head on your own function: ``python -m comparisons.own model:loss --bounds ... --budget N``."""

from __future__ import annotations

import argparse
import csv
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from . import runner
from .cases import SOLVED
from .measures import Record, hits
from .objective import OwnCase, read_bounds, read_objective, values
from .plan import Block, Job
from .report.runs import Runs
from .report.statistics import quartiles
from .report.tables import Table, number
from .store import Unsaved
from .suites import head_to_head

NEEDED = ("matplotlib", "minionpy", "pymoo")


def _count(text: str) -> int:
    try:
        count = float(text)
    except ValueError:
        count = math.nan
    if not (count >= 1 and count.is_integer()):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text}")
    return int(count)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m comparisons.own",
        description="Run the four methods and Auto against GA, PSO and DE on your function, and write a "
        f"table and a plot. It makes up to {len(head_to_head.SOLVERS)} × seeds × budget calls.",
    )
    add = parser.add_argument
    add("objective", help="module:name of a function that takes an array and returns the number to minimise")
    add("--bounds", required=True, help="pairs, as in '[(-5, 5), (0, 1)]', or the module:name of some")
    add("--dimension", type=_count, metavar="D", help="use one pair of bounds for this many variables")
    add("--budget", type=_count, required=True, metavar="N", help="the evaluations of each run")
    add("--seeds", type=_count, default=head_to_head.SEEDS, metavar="N", help="default: %(default)s")
    add("--jobs", type=_count, default=1, metavar="N", help="processes; default: 1")
    add("--out", type=Path, default=Path("head-to-head"), metavar="DIR", help="default: %(default)s")
    return parser


def _judged(records: Mapping[Job, Record]) -> tuple[dict[Job, Record], float]:
    """The records with errors, which count from the lowest value of any run, and the unit of those.

    The unit is 1, unless the objective varies by less: errors below `SOLVED` units count as equal.
    """
    paths = [record["progress"] for record in records.values() if record["progress"]]
    if not paths:
        raise ValueError("the objective returned NaN or infinity at every point")
    lowest = min(path[-1][1] for path in paths)
    unit = min(1.0, float(np.median([path[0][1] for path in paths])) - lowest) or 1.0
    judged = {}
    for job, record in records.items():
        value = record["progress"][-1][1] if record["progress"] else math.inf
        errors = [(number, (each - lowest) / unit) for number, each in record["progress"]]
        judged[job] = record | {"value": value, "error": (value - lowest) / unit, "hits": hits(errors)}
    return judged, unit


def _table(runs: Runs, unit: float) -> Table:
    """The head-to-head's table, with the values that were found."""
    ranks = head_to_head.table([runs])
    rows = []
    for row, solver in zip(ranks.rows, runs.solvers, strict=True):
        found = runs.values(solver, "value")
        rows.append([*row, *(f"{value:.8g}" for value in (quartiles(found)[1], found.min(), found.max()))])
    best = min((record for records in runs.records.values() for record in records), key=lambda r: r["value"])
    caption = (
        f"{ranks.caption}\n\nErrors count from the lowest value of any run, and runs within "
        f"{number(SOLVED * unit)} of it tie. It is {best['value']!r}, at x = {best['x'].tolist()}."
    )
    return Table(["Solver", "Mean rank", "Median value", "Best run", "Worst run"], rows, caption)


def _write_csv(records: Mapping[Job, Record], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["solver", "seed", "evaluations", "value", "x"])
        for job, record in records.items():
            best = [record["progress"][-1][1], record["x"].tolist()] if record["progress"] else ["", ""]
            writer.writerow([job.solver.name, job.case.seed, record["evaluations"], *best])


def _report(block: Block, records: Mapping[Job, Record], folder: Path) -> None:
    """Write every finished run, and the table and the plot of the seeds that all solvers have finished."""
    from .report import files, plots

    if not records:
        return
    _write_csv(records, folder / "runs.csv")
    page, plot = folder / "report.md", folder / "head-to-head.png"
    whole = [case for case in block.cases if all(Job(case, s, values) in records for s in block.solvers)]
    if not whole:
        for earlier in page, plot:
            earlier.unlink(missing_ok=True)
        print(f"The runs that ended are in {folder / 'runs.csv'}")
        return
    judged, unit = _judged({job: record for job, record in records.items() if job.case in whole})
    runs = Runs(replace(block, cases=whole), Unsaved(judged))
    table = _table(runs, unit)
    plots.typical_errors([runs], unit).savefig(plot, dpi=files.DOTS_AN_INCH)
    text = f"# {block.title}\n\n{table.markdown()}\n\n![Errors as the budget is spent]({plot.name})\n"
    page.write_text(text, encoding="utf-8")
    print(f"{table.aligned()}\n\nThe table, the plot and each run are in {folder}")


def _compare(options: argparse.Namespace) -> None:
    read_objective(options.objective)
    bounds = tuple(map(tuple, read_bounds(options.bounds, options.dimension).tolist()))
    if missing := [package for package in NEEDED if not find_spec(package)]:
        raise ValueError(f"it needs {' and '.join(missing)}: {head_to_head.INSTALL}")
    options.out.mkdir(parents=True, exist_ok=True)
    cases = [
        OwnCase("own", options.objective, len(bounds), seed, options.budget, bounds=bounds)
        for seed in range(options.seeds)
    ]
    block = Block("own", options.objective, cases, head_to_head.SOLVERS, values)
    records: dict[Job, Record] = {}
    try:
        for job, record in runner.measured(block.jobs(), options.jobs, options.objective):
            records[job] = record
    finally:  # an error or an interruption does not lose the runs before it
        _report(block, records, options.out)


def main(arguments: Sequence[str]) -> None:
    """Run the command."""
    parser = _parser()
    try:
        _compare(parser.parse_args(arguments))
    except (ValueError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted.\n")


if __name__ == "__main__":
    main(sys.argv[1:])
