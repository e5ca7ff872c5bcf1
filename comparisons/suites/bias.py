"""The textbook functions as printed, with the optimum moved, and moved and rotated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..cases import Case
from ..plan import Block, Size, Suite
from ..report.runs import Results, Runs
from ..report.statistics import geometric_mean
from ..report.tables import Table, captions, fixed, number
from ..solvers import NGOPT, OURS, PEERS, PRESETS, PSO, Solver, peers_but

# The functions of the two hypercube papers.
FUNCTIONS = (
    "sphere",
    "rastrigin",
    "ackley",
    "griewank",
    "rosenbrock",
    "schwefel_2_22",
    "summed_squares",
    "ellipsoid",
)
VARIANTS = {"printed": (), "shifted": ("shifted",), "rotated": ("shifted", "rotated")}
DIMENSION = 10


def _blocks(size: Size, name: str, budget: int, seeds: int, peers: Sequence[Solver]) -> list[Block]:
    return [
        Block(
            f"{name}-{variant}",
            f"Textbook functions, {DIMENSION}-D, {' and '.join(changes) or 'as printed'}",
            [
                Case("textbook", function, DIMENSION, seed, budget, changes)
                for function in size.pick(FUNCTIONS[:1], FUNCTIONS, FUNCTIONS)
                for seed in range(seeds)
            ],
            (*OURS, *PRESETS.values(), *peers),
            left_out="" if NGOPT in peers else "NGOpt, PSO",
        )
        for variant, changes in VARIANTS.items()
    ]


def blocks(size: Size) -> list[Block]:
    """A block for each variant, and short runs that NGOpt and PSO can afford."""
    main = _blocks(size, "bias", size.pick(30, 2000, 4000), size.pick(1, 1, 3), peers_but(NGOPT, PSO))
    return main + (_blocks(size, "bias-short", 200, 1, PEERS) if size is Size.FULL else [])


def _typical_error(runs: Runs, solver: Solver) -> float:
    return geometric_mean([np.median(runs.errors(solver, row)) for row in runs.rows])


def _table(printed: Runs, shifted: Runs, rotated: Runs) -> Table:
    rows = []
    for solver in printed.solvers:
        before, moved, turned = (_typical_error(runs, solver) for runs in (printed, shifted, rotated))
        shares = [fixed(runs.share(solver)) for runs in (printed, shifted, rotated)]
        rows.append([solver.name, *shares, number(moved / before), number(turned / moved)])
    header = ["Solver", "Share of targets, as printed", "Shifted", "Shifted and rotated"]
    caption = (
        "A factor is the geometric mean, over the functions, of the change in the median error, with errors "
        "floored at 1e-8."
    )
    return Table(
        [*header, "Shifting multiplies the error by", "Rotating then multiplies it by"],
        rows,
        caption + "\n" + captions([printed, shifted, rotated]),
    )


def tables(results: Results) -> dict[str, Table]:
    """What moving and rotating the optimum does to each solver."""
    names = [name for name in ("bias", "bias-short") if f"{name}-printed" in results]
    return {name: _table(*(results[f"{name}-{variant}"] for variant in VARIANTS)) for name in names}


SUITE = Suite("bias", "The textbook functions with the optimum moved, and rotated.", blocks, tables)
