"""Hundreds and thousands of variables: alone, in hidden groups, and all coupled."""

from __future__ import annotations

import numpy as np

from ..cases import SOLVED, Case
from ..measures import memory
from ..plan import Block, Size
from ..problems.grouped import GROUPED
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import MISSING, Table, captions, fixed, number, solvers_of
from ..solvers import ANNEALING, AUTO, DE, GA, LBFGSB, LM_CMA, OURS, PSO, Solver

# Each seed draws another shift. The runs at 10,000-D have one.
SEEDS = 3
# The first two budgets at which CEC 2013's competition is judged.
FIRST_BUDGET, SECOND_BUDGET = 120_000, 600_000
HEAD_TO_HEAD = (*OURS, GA, PSO, DE)
TEXTBOOK = ("large", "large-rosenbrock", "large-memory")


def coupled_cases(size: Size, seeds: int) -> list[Case]:
    """Our own functions of 1,000 variables, and a real network of 610."""
    dimension, budget = size.pick(30, 200, 1000), size.pick(30, FIRST_BUDGET // 5, FIRST_BUDGET)
    problems = [*(("grouped", name, dimension) for name in GROUPED), ("network", "digits network", 0)]
    return [Case(*problem, seed, budget) for problem in problems for seed in range(size.pick(1, 1, seeds))]


def _coupled_blocks(size: Size) -> list[Block]:
    title = "Coupled variables"
    found = [
        Block("large-coupled", title, coupled_cases(size, SEEDS), (AUTO, LBFGSB, LM_CMA)),
        Block("large-coupled-all", title, coupled_cases(size, 1), HEAD_TO_HEAD),
    ]
    for budget, solvers in (
        ((FIRST_BUDGET, HEAD_TO_HEAD), (SECOND_BUDGET, (AUTO,))) if size is Size.FULL else ()
    ):
        cases = [Case("cec2013", f"f{number}", 0, 0, budget) for number in range(1, 16)]
        left_out = "" if budget == FIRST_BUDGET else "all other solvers"
        found.append(Block(f"large-cec-{budget}", "CEC 2013", cases, solvers, left_out=left_out))
    return found


def blocks(size: Size) -> list[Block]:
    """Tiny and quick divide the dimensions and the budgets alike."""
    shrink = size.pick(100, 10, 1)

    def cases(names: str, dimension: int, budget: int, seeds: int = SEEDS) -> list[Case]:
        budget = size.pick(30, budget // shrink, budget)
        return [
            Case("textbook", name, dimension // shrink, seed, budget, ("shifted",))
            for name in names.split()
            for seed in range(size.pick(1, 1, seeds))
        ]

    peers = (AUTO, ANNEALING, LBFGSB)
    return [
        Block("large", "Shifted functions", cases("sphere rastrigin ackley griewank", 1000, 500_000), peers),
        Block(
            "large-rosenbrock",
            "Shifted Rosenbrock",
            cases("rosenbrock", 1000, 5_000_000),
            (AUTO, LBFGSB),
            left_out="dual_annealing",
        ),
        Block(
            "large-memory",
            "Shifted functions, each run in a fresh process",
            cases(size.pick("sphere", "sphere rastrigin", "sphere rastrigin"), 10_000, 2_000_000, 1),
            (AUTO,),
            memory,
            left_out="all peers",
        ),
        *_coupled_blocks(size),
    ]


def outcome(runs: Runs, solver: Solver, row: str) -> str:
    """The runs that reached 1e-8, and the median evaluations if most did, or else the median error."""
    if solver not in runs.records:
        return MISSING
    used = np.median(runs.values(solver, "evaluations", row))
    errors = runs.errors(solver, row)
    solved = f"{np.sum(errors <= SOLVED)} of {len(errors)} solved"
    if np.median(errors) <= SOLVED:
        return f"{solved}; {number(float(used))} evaluations"
    return f"{solved}; error {number(float(np.median(errors)))}"


def _textbook(blocks: list[Runs]) -> Table:
    """Errors, evaluations and, where it was measured, memory."""
    solvers = solvers_of(blocks)
    rows = [
        [
            row,
            *(outcome(runs, solver, row) for solver in solvers),
            fixed(runs.values(AUTO, "megabytes", row).max(), 0),
        ]
        for runs in blocks
        for row in runs.rows
    ]
    header = ["Problem", *(solver.name for solver in solvers), "Auto's peak memory, MB"]
    return Table(header, rows, f"Evaluations and errors are medians.\n{captions(blocks)}")


def _errors(columns: list[tuple[str, Runs, Solver]]) -> Table:
    """The median error of each column's solver, for blocks that have the same problems."""
    blocks = list(dict.fromkeys(runs for _, runs, _ in columns))
    rows = [
        [row, *(number(float(np.median(runs.errors(solver, row)))) for _, runs, solver in columns)]
        for row in blocks[0].rows
    ]
    caption = f"The median error. A run stops at 1e-8.\n{captions(blocks)}"
    return Table(["Problem", *(name for name, _, _ in columns)], rows, caption)


def tables(results: Results) -> dict[str, Table]:
    def columns(name: str, first: int = 0) -> list[tuple[str, Runs, Solver]]:
        return [(solver.name, results[name], solver) for solver in results[name].block.solvers[first:]]

    found = {
        "large": _textbook([results[name] for name in TEXTBOOK]),
        "large-groups": _errors(columns("large-coupled") + columns("large-coupled-all", 1)),
    }
    if longer := results.get(f"large-cec-{SECOND_BUDGET}"):
        first = columns(f"large-cec-{FIRST_BUDGET}")
        found["large-cec"] = _errors([*first, (f"auto at {SECOND_BUDGET:,}", longer, AUTO)])
    return found


SUITE = Suite("large", "Hundreds and thousands of variables, in groups and without.", blocks, tables)
