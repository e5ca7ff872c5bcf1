"""Writes stored bbob runs in the format of COCO's own logger, for ``python -m cocopp``.

A log holds the evaluation at which each of COCO's targets was first reached, which is all that cocopp's
running times use. It gives that target as the error, and has no points.
"""

from __future__ import annotations

from pathlib import Path

from ..measures import LEVELS_A_DECADE, Record
from ..problems.coco import suite_name
from ..solvers import Solver
from ..store import slug
from .runs import Runs

HEADER = "% f evaluations | g evaluations | best noise-free fitness - Fopt | measured | best measured\n"
# Keeps a printed error below its target, however the reader rounds.
JUST_BELOW = 1 - 1e-6


def _log(record: Record) -> str:
    errors = [(number, JUST_BELOW * 10 ** (level / LEVELS_A_DECADE)) for number, level in record["hits"]]
    errors.append((record["evaluations"], min(record["error"], errors[-1][1] if errors else record["error"])))
    return HEADER + "".join(
        f"{number} 0 {error:+.9e} {error:+.9e} {error:+.9e}\n" for number, error in errors
    )


def _write_function(runs: Runs, solver: Solver, row: str, folder: Path) -> None:
    pairs = [(runs.block.cases[at], runs.records[solver][at]) for at in runs.rows[row]]
    name, dimension = pairs[0][0].name, pairs[0][0].dimension
    data = f"data_{name}/bbobexp_{name}_DIM{dimension}.dat"
    (folder / data).parent.mkdir(parents=True, exist_ok=True)
    for suffix in (".dat", ".tdat"):
        (folder / data).with_suffix(suffix).write_text("".join(_log(record) for _, record in pairs))
    ends = ", ".join(f"{case.seed}:{record['evaluations']}|{record['error']:.1e}" for case, record in pairs)
    (folder / f"bbobexp_{name}.info").write_text(
        f"suite = '{suite_name(dimension)}', funcId = {name[1:]}, DIM = {dimension}, Precision = 1.000e-08, "
        f"algId = '{folder.name}', logger = 'bbob', data_format = 'bbob-new2'\n%\n{data}, {ends}\n"
    )


def write(runs: Runs, folder: Path) -> None:
    """Write a folder of logs for each solver of a bbob block."""
    for solver in runs.solvers:
        for row in runs.rows:
            _write_function(runs, solver, row, folder / slug(solver.name))
