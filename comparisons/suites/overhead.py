"""The optimisers' own time an evaluation, and their memory, from 10-D to 10,000-D."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ..cases import Case
from ..measures import memory, scalar_time, trial_time, vectorized_time
from ..plan import Block, Size
from ..report.runs import Results, Runs
from ..report.statistics import quartiles
from ..report.suite import Suite
from ..report.tables import Table, by_problem, fixed, number, spread
from ..solvers import (
    AUTO,
    BITEOPT,
    DE,
    DE_100,
    DE_SMALL,
    FCMAES_DE,
    METHODS,
    NGOPT,
    OURS,
    PEERS,
    PSO,
    SAMPLERS,
    Solver,
    peers_but,
    sampler,
)

# The long run of a pair that shows whether memory grows is this many times the short one.
LONGER = 4


def _cases(size: Size, budgets: Mapping[int, int], seeds: int) -> list[Case]:
    """Shifted Rastrigin, which keeps a search busy, with a budget for each dimension."""
    return [
        Case(
            "textbook",
            "rastrigin",
            dimension,
            seed,
            size.pick(40, budget // 5, budget),
            ("shifted",),
            stop=False,
        )
        for dimension, budget in list(budgets.items())[: size.pick(1, None, None)]
        for seed in range(size.pick(1, 1, seeds))
    ]


def _rotated(size: Size, dimension: int) -> list[Case]:
    """Unrotated, Rastrigin is a sum of one-variable terms, on which Auto runs fewer of its slow searches."""
    return [replace(case, changes=("shifted", "rotated")) for case in _cases(size, {dimension: 30_000}, 3)]


def blocks(size: Size) -> list[Block]:
    """Long runs against differential evolution, short ones for all peers, and fresh processes for memory."""
    trials = [
        Case("tuning", name, 0, seed, size.pick(14, 100, 100), stop=False)
        for name in ("cifar10", "protein_structure", "vehicle")[: size.pick(1, 3, 3)]
        for seed in range(size.pick(1, 1, 2))
    ]
    fast = (*OURS, DE_100, FCMAES_DE)
    main = [
        Block(
            "overhead-scalar",
            "One point a call, against scipy's default DE",
            _cases(size, {10: 30_000}, 3),
            (*OURS, DE, BITEOPT, FCMAES_DE, PSO),
            scalar_time,
        ),
        Block(
            "overhead-vectorized",
            "Batches, against scipy's vectorised DE with 100 members",
            _cases(size, {100: 30_000, 1000: 20_000, 10_000: 10_000}, 3),
            fast,
            vectorized_time,
        ),
        Block(
            "overhead-trials",
            "Through optuna, against TPE",
            trials,
            (*map(sampler, METHODS), *SAMPLERS),
            trial_time,
        ),
        Block(
            "overhead-memory",
            "Each run in a fresh process",
            _cases(size, {10: 5000, 1000: 5000, 10_000: 5000}, 1),
            fast[: size.pick(1, None, None)],
            memory,
        ),
    ]
    rest = [
        Block(
            "overhead-rotated",
            "One point a call, against scipy's default DE",
            _rotated(size, 10),
            (AUTO, DE),
            scalar_time,
        ),
        Block(
            "overhead-rotated-vectorized",
            "Batches, against scipy's vectorised DE with 100 members",
            _rotated(size, 100),
            (AUTO, DE_100),
            vectorized_time,
        ),
        Block(
            "overhead-scalar-wide",
            "One point a call, against scipy's default DE",
            _cases(size, {1000: 60_000}, 1),
            (*OURS, DE),
            scalar_time,
            "10,000-D, where default DE's population takes 12 GB",
        ),
        Block(
            "overhead-growth",
            "Longer runs in a fresh process",
            _cases(size, {10_000: LONGER * 5000}, 1),
            fast,
            memory,
        ),
        Block(
            "overhead-peers",
            "Short runs of all peers, one point a call, against scipy's default DE",
            _cases(size, {10: 1000}, 1),
            (*PEERS, FCMAES_DE),
            scalar_time,
        ),
        Block(
            "overhead-peers-wide",
            "Short runs of the peers, against scipy's vectorised DE with 100 members",
            _cases(size, {100: 2000, 1000: 2000}, 1),
            (DE_100, *peers_but(DE, DE_SMALL, NGOPT)),
            vectorized_time,
            "NGOpt",
        ),
    ]
    return main + rest if size is Size.FULL else main


def _time(runs: Runs, solver: Solver, row: str) -> str:
    _, median, _ = quartiles(runs.values(solver, "microseconds", row))
    return f"{spread(runs.values(solver, 'ratio', row))}; {number(median)} µs"


def _megabytes(runs: Runs, solver: Solver, row: str) -> str:
    return fixed(runs.values(solver, "megabytes", row).max(), 0)


def _overview(results: Results) -> Table:
    """The ratios of the long runs, and the peaks of memory."""
    timed = {
        "10-D": ("scalar", 0),
        "10-D, rotated": ("rotated", 0),
        "1,000-D": ("scalar-wide", 0),
        "100-D, batches": ("vectorized", 0),
        "10,000-D, batches": ("vectorized", -1),
    }
    peaks = {"MB, 10-D": ("memory", 0), "MB, 10,000-D": ("growth", 0)}

    def medians(solver: Solver, columns: dict[str, tuple[str, int]], field: str) -> list[float]:
        chosen = [(results[f"overhead-{name}"], at) for name, at in columns.values()]
        return [float(np.median(runs.values(solver, field, list(runs.rows)[at]))) for runs, at in chosen]

    rows = [
        [
            s.name,
            *map(fixed, medians(s, timed, "ratio")),
            *(fixed(m, 0) for m in medians(s, peaks, "megabytes")),
        ]
        for s in (*OURS, FCMAES_DE, PSO)
    ]
    references = np.divide(medians(AUTO, timed, "microseconds"), medians(AUTO, timed, "ratio"))
    caption = (
        "Own time an evaluation on shifted Rastrigin, as a ratio to that of scipy's DE in the same process, "
        f"which took {', '.join(fixed(each, 0) for each in references)} µs. With batches, DE is "
        "vectorised and has 100 members. Memory is the peak of a fresh process, imports included."
    )
    return Table(["Solver", *timed, *peaks], rows, caption)


def tables(results: Results) -> dict[str, Table]:
    """A table for each block; the longer runs are a last column of the table of memory."""
    found = {
        name: by_problem(
            runs, partial(_time, runs), "Own time an evaluation: median ratio (quartiles); time."
        )
        for name, runs in results.items()
        if runs.block.measure is not memory
    }
    measured = [runs for runs in results.values() if runs.block.measure is memory]
    columns = [(runs, row) for runs in measured for row in runs.rows]
    header = [
        f"{case.dimension:,}-D, {case.budget:,} evaluations" for runs in measured for case in runs.block.cases
    ]
    rows = [[s.name, *(_megabytes(runs, s, row) for runs, row in columns)] for s in measured[0].solvers]
    caption = "Peak resident memory in MB of a fresh process, Python and the imports included."
    caveats = dict.fromkeys(runs.caveats() for runs in measured)
    found["overhead-memory"] = Table(["", *header], rows, " ".join([caption, *caveats]))
    return {"overhead": _overview(results), **found} if "overhead-growth" in results else found


SUITE = Suite(
    "overhead", "Own time and memory an evaluation, from 10-D to 10,000-D.", blocks, tables, timed=True
)
