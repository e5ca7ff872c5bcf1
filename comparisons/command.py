"""The command line."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections import Counter
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from . import runner, short_runs
from .plan import Block, Job, Size
from .problems import minlplib, nevergrad_plans, petab, yahpo
from .report import docs, files
from .report.runs import Results, Runs, changes
from .report.suite import Suite
from .solvers import OURS, PRESETS
from .store import Store
from .suites import SUITES

CHECKOUT = Path(__file__).parent.parent
FULL_RESULTS = CHECKOUT / "comparisons" / "results"
# The public data that we do not ship, by its family of cases: what reads it, its suite, and what it is.
FOLDERS: dict[str, tuple[Any, str, str]] = {
    "yahpo": (yahpo, "tuning", "YAHPO Gym's data"),
    "petab": (petab, "calibration", "PEtab's models"),
    "minlplib": (minlplib, "constrained", "MINLPLib's models"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m comparisons",
        description="Run suites, going on from the stored results, and write CSV, tables and plots.",
        epilog="suites:\n" + "\n".join(f"  {name:<12} {suite.description}" for name, suite in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="+", choices=[*SUITES, "all", "docs", "digests"], metavar="SUITE",
        help="a suite; all; docs, which rewrites the docs' tables and plots; or digests, which prints "
        "digests of the points of short runs")  # fmt: skip
    add("--size", choices=[size.value for size in Size], default="quick", help="default: quick")
    add("--out", type=Path, metavar="DIR", help="where reports go; default: build/comparisons/SIZE")
    add("--results", type=Path, metavar="DIR",
        help="where runs are stored; default: comparisons/results for full, otherwise in --out")  # fmt: skip
    add("--only", nargs="+", default=[], metavar="NAME", help="run only these: solvers, methods, ours, peers")
    add("--kinds", nargs="+", default=[], choices=short_runs.FOR_AUTO, metavar="KIND",
        help="for digests: only these kinds of run")  # fmt: skip
    add("--jobs", type=int, default=cpu_count(), metavar="N", help="processes; default: one for each core")
    for family, (_, suite, what) in FOLDERS.items():
        add(f"--{family}", type=Path, metavar="DIR", help=f"a copy of {what}, for the {suite} suite")
    add("--fresh", action="store_true", help="run the chosen solvers again, even if they have not changed")
    add("--report", action="store_true", help="run nothing: write the reports from the stored results")
    add("--no-plots", action="store_true", help="write only the CSV and the tables")
    return parser


def _check(options: argparse.Namespace, plans: dict[str, list[Block]]) -> None:
    if options.jobs < 1:
        raise ValueError(f"--jobs must be at least 1, not {options.jobs}")
    if options.fresh and options.report:
        raise ValueError("--fresh runs solvers again and --report runs nothing: choose one")
    solvers = {solver for blocks in plans.values() for block in blocks for solver in block.solvers}
    for name in options.only:
        if not any(runner.is_chosen(solver, [name]) for solver in solvers):
            known = ", ".join(sorted({solver.name for solver in solvers}))
            raise ValueError(f"--only {name} names no solver of these suites; they have {known}")


def _command(suite: Suite, options: argparse.Namespace) -> str:
    """The command that repeats a suite's runs, without this machine's paths."""
    only = ["--only", *options.only] if options.only else []
    given = [name for name, (_, own, _) in FOLDERS.items() if own == suite.name and getattr(options, name)]
    data = [word for name in given for word in (f"--{name}", "DIR")]
    return shlex.join(["python", "-m", "comparisons", suite.name, "--size", options.size, *data, *only])


def _lacking(job: Job) -> str:
    """What a job needs that no extra installs, and that is not at hand."""
    if job.case.family in FOLDERS and not FOLDERS[job.case.family][0].is_at_hand():
        return f"--{job.case.family} DIR"
    if job.case.family == "plan" and not nevergrad_plans.has_runner():
        return "the libraries of nevergrad.benchmark, which docs/comparisons.md lists"
    if job.case.family == "cec2013" and not all(map(find_spec, ("cec2013lsgo", "pkg_resources"))):
        return "cec2013lsgo and a setuptools that has pkg_resources, installed as docs/comparisons.md says"
    return "torch" if job.solver.name == "GPSampler" and not find_spec("torch") else ""


def _runnable(jobs: list[Job]) -> list[Job]:
    """The jobs that lack nothing."""
    for need, count in Counter(filter(None, map(_lacking, jobs))).items():
        print(f"{count} runs are left out: they need {need}", file=sys.stderr)
    return [job for job in jobs if not _lacking(job)]


def _warn(name: str, results: Results) -> None:
    if sentence := changes(results):
        print(f"{name}: {sentence}", file=sys.stderr)


def _print_digests(options: argparse.Namespace) -> None:
    """Print a line for each method, preset and kind of run."""
    if options.suites != ["digests"]:
        raise ValueError("digests is a command of its own, and goes with no suite")
    solvers = [*OURS, *PRESETS.values()]
    _check(options, {"digests": [Block("digests", "", (), solvers)]})
    for solver in (solver for solver in solvers if runner.is_chosen(solver, options.only)):
        for kind in short_runs.kinds(str(solver.method)):
            if kind in options.kinds or not options.kinds:
                print(f"{solver.name:<24}  {kind:<22}  {solver.points(kind)}", flush=True)


def _compare(options: argparse.Namespace) -> None:
    if options.kinds:
        raise ValueError("--kinds goes only with digests")
    size = Size(options.size)
    out = options.out or CHECKOUT / "build" / "comparisons" / size.value
    stored = options.results or (FULL_RESULTS if size is Size.FULL else out / "results")
    for family, (reader, _, _) in FOLDERS.items():
        if folder := getattr(options, family):
            reader.use_folder(folder)
    plans = {
        name: suite.blocks(size) for name, suite in SUITES.items() if {name, "all"} & set(options.suites)
    }
    _check(options, plans)
    for name, blocks in plans.items():
        suite, store = SUITES[name], Store(stored / name)
        (out / name).mkdir(parents=True, exist_ok=True)
        missing = [] if options.report else runner.missing_jobs(blocks, store, options.only, options.fresh)
        if jobs := _runnable(missing):
            with threadpool_limits(1):
                runner.run(jobs, store, _command(suite, options), 1 if suite.timed else options.jobs)
        results = {block.name: Runs(block, store) for block in blocks}
        _warn(name, results)
        print(files.write(suite, results, out / name, draw=not options.no_plots))
    if "docs" in options.suites:
        full = docs.load(options.results or FULL_RESULTS)
        _warn("docs", docs.merged(full))
        docs.update(CHECKOUT, full)


def main(arguments: Sequence[str]) -> None:
    """Run the command."""
    parser = _parser()
    try:
        options = parser.parse_args(arguments)
        (_print_digests if "digests" in options.suites else _compare)(options)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    except PackageNotFoundError as error:
        parser.error(f"{error}. The comparisons need: pip install -e '.[compare]'")
    except KeyboardInterrupt:
        parser.exit(
            130, "Interrupted. The finished runs are stored, and the same command goes on from them.\n"
        )
