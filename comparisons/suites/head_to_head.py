"""The four methods, as published and at our defaults, and Auto, against GA, PSO and DE."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from ..cases import Case
from ..plan import Block, Size
from ..problems import FILLED_ROWS, FIXED
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import Table, side_by_side
from ..solvers import AUTO, DE, GA, OURS, PRESETS, PSO
from .bbob import bbob_cases
from .real import real_cases

SOLVERS = (AUTO, *(each for ours in OURS[1:] for each in (ours, PRESETS[str(ours.method)])), GA, PSO, DE)
SEEDS = 10
INSTALL = 'pip install -e ".[baselines]", in the clone'
EVALUATIONS_PER_VARIABLE = 1000
# Every function of the four papers, but for Schwefel's 2.26, which is lower outside its box and so cannot
# be shifted. Three of the papers run these at 30 variables.
SCALABLE = (
    *("rastrigin", "rosenbrock", "sphere", "ackley", "griewank", "schwefel_2_22", "summed_squares"),
    *("ellipsoid", "step", "penalized", "sine_square", "levy"),
)
SMALL = ("kowalik", "hartmann_3", "hartmann_6")
IN_THE_PLANE = [row.problem.name for row in FILLED_ROWS if row.problem.name not in SCALABLE]
# What the first paper is for: three of its functions, shifted, and ours with hidden groups.
WIDE = [
    *(
        Case("textbook", name, 1000, 0, 50_000, ("shifted",))
        for name in ("rastrigin", "rosenbrock", "ackley")
    ),
    Case("grouped", "ellipsoids", 1000, 0, 50_000),
]
TITLES = {
    "printed": "Papers' functions",
    "shifted": "The same, shifted",
    "bbob": "bbob",
    "real": "Real problems",
    "wide": "1,000 variables",
}


def shifted(cases: Iterable[Case]) -> list[Case]:
    """The same cases with the optimum moved."""
    return [replace(case, changes=("shifted",)) for case in cases]


def block(name: str, cases: list[Case]) -> Block:
    """All of `SOLVERS` on the cases of one of `TITLES`."""
    return Block(f"head-to-head-{name}", TITLES[name], cases, SOLVERS)


def blocks(size: Size) -> list[Block]:
    """A block for each kind of problem."""
    seeds = size.pick(1, 1, SEEDS)
    problems = [
        *(("textbook", name, 30) for name in SCALABLE),
        *(("textbook", name, FIXED[name].dimension) for name in SMALL),
        *(("filled", name, 2) for name in IN_THE_PLANE),
    ]
    printed = [
        Case(*problem, seed, problem[-1] * size.pick(1, 100, EVALUATIONS_PER_VARIABLE))
        for problem in problems[: size.pick(1, None, None)]
        for seed in range(seeds)
    ]
    wide = [
        replace(case, seed=seed, dimension=size.pick(20, 200, 1000), budget=size.pick(30, 5000, case.budget))
        for case in WIDE[: size.pick(1, None, None)]
        for seed in range(seeds)
    ]
    return [
        block("printed", printed),
        block("shifted", shifted(printed)),
        block("bbob", bbob_cases(size, 10, size.pick(100, 100, EVALUATIONS_PER_VARIABLE), SEEDS)),
        block("real", real_cases(size, seeds)[: size.pick(1, None, None)]),
        block("wide", wide),
    ]


def table(blocks: Iterable[Runs]) -> Table:
    """Each solver's mean rank in each block."""
    columns = {runs.block.title: runs for runs in blocks}
    shows = "Mean rank by the best value found; 1 is best."
    return side_by_side(columns, Runs.rank, shows, best=min, decimals=1)


def tables(results: Results) -> dict[str, Table]:
    """The README's first table."""
    return {"head-to-head": table(results.values())}


SUITE = Suite("head-to-head", "The four methods and Auto against GA, PSO and DE.", blocks, tables)
