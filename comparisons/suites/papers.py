"""Each paper's own table by its paper preset, and the preset against GA, PSO and DE at equal evaluations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

from hcadapters.methods.hypercube_plus import HypercubePlus, HypercubePlusMethod

from ..cases import NO_BUDGET, Case
from ..meter import Meter
from ..plan import Block, Size
from ..problems import FILLED_ROWS
from ..problems.printed import (
    HO_AGAINST_GA_AND_PSO,
    HO_MEANS,
    HO_SETTINGS,
    HOS_MEANS,
    HOS_PLUS_MEANS,
    PLANE_ROWS,
)
from ..report import papers
from ..report.suite import Suite
from ..solvers import DE, DE_100, GA, PRESETS, PSO, Solver, ours

SEEDS = 10
# About what the presets use before their own stop rules end them, plane search's at 10-D.
HO_EVALUATIONS, PLANE_EVALUATIONS = 15_000, 400_000
RUGGED = ("schwefel_2_26", "griewank", "ackley", "penalized")
# The functions on which plane search's claim of linear cost is tried.
SCALED = ("sphere", "step", "schwefel_2_26", "griewank")
TINY_BUDGET = 60
HO_ITERATIONS = 5000
# A run with this many points draws more than a billion numbers.
HO_DEAR_POPULATION = 10_000


class _AsPrintedMethod(HypercubePlusMethod):
    VECTOR_RANGE: ClassVar = (0.0, 1.0)


class _AsPrinted(HypercubePlus):
    """HOS+ with the range that its equation 13 prints."""

    _method = _AsPrintedMethod


def _as_printed(meter: Meter, seed: int, **options: Any) -> None:
    optimizer = _AsPrinted(meter.problem.bounds, budget=meter.budget, seed=seed, **options)
    optimizer.minimize(meter.batch, vectorized=True)


AS_PRINTED = Solver(
    "hypercube_plus (paper, printed range)",
    _as_printed,
    {"preset": "paper", "trials": 100},
    (),
    "hypercube_plus",
    restarted=False,
)


def _cases(size: Size, family: str, rows: Iterable[tuple[str, int, int]], seeds: int) -> list[Case]:
    """Cases from (name, dimension, budget). They run on below 1e-8, as the papers' do."""
    return [
        Case(family, name, dimension, seed, TINY_BUDGET if size is Size.TINY else budget, stop=False)
        for name, dimension, budget in list(rows)[: size.pick(1, 2, None)]
        for seed in range(size.pick(1, min(seeds, 2), seeds))
    ]


def _equal_blocks(size: Size) -> list[Block]:
    """Two claims that the head-to-head does not reach: HO's on unshifted functions, and plane search's."""
    cut = size.pick(1, 10, 1)  # the peers would make the quick suite a slow one
    ho = [(name, 1000, HO_EVALUATIONS // cut) for name in HO_AGAINST_GA_AND_PSO]
    plane = [(name, 10, PLANE_EVALUATIONS // cut) for name in RUGGED]
    return [
        Block(
            "ho-equal",
            "HO's functions, at equal evaluations",
            _cases(size, "textbook", ho, SEEDS),
            (PRESETS["hypercube"], ours("hypercube"), GA, PSO, DE_100),
            left_out="5,000-D and 10,000-D",
        ),
        Block(
            "plane-equal",
            "Plane search's functions with many minima, at equal evaluations",
            [replace(case, stop=True) for case in _cases(size, "plane", plane, SEEDS)],
            (PRESETS["plane_search"], ours("plane_search"), GA, PSO, DE),
            left_out="more variables",
        ),
    ]


def _ho_blocks(size: Size) -> list[Block]:
    """A block for each dimension and population of the 2015 paper. The first also tries its gradient step."""
    found: list[Block] = []
    for dimension, population in HO_SETTINGS[: size.pick(1, 1, None)]:
        whole = population < HO_DEAR_POPULATION
        budget = (HO_ITERATIONS + 1) * (population + 1)
        rows = [(name, dimension, budget) for name in HO_MEANS if whole or name == "sphere"]
        settings = {"preset": "paper", "population": population, "maxiter": HO_ITERATIONS}
        solvers = [ours("hypercube", f"paper, {population} points", **settings)]
        if not found:
            solvers.append(ours("hypercube", "paper, local search", local_search=True, **settings))
        name, title = f"ho-{dimension}-{population}", f"HO at {dimension:,}-D with {population:,} points"
        cases = _cases(size, "textbook", rows, 1)
        found.append(Block(name, title, cases, solvers, left_out="" if whole else "the other functions"))
    return found


def _own_blocks(size: Size) -> list[Block]:
    hos = [(name, dimension, NO_BUDGET) for name, means in HOS_MEANS.items() for dimension in means]
    plus = [(name, dimension, NO_BUDGET) for name, means in HOS_PLUS_MEANS.items() for dimension in means]
    filled = [(row.problem.name, row.problem.dimension, NO_BUDGET) for row in FILLED_ROWS]
    plane = [
        (name, d, NO_BUDGET) for name, rows in PLANE_ROWS.items() for d in rows if d == 30 or len(rows) == 1
    ]
    scaling = [(name, d, NO_BUDGET) for name in SCALED for d in range(10, 71, 20)]
    thirty = _cases(size, "textbook", [(name, 30, NO_BUDGET) for name in HOS_PLUS_MEANS], SEEDS)
    moved = [replace(case, changes=("shifted",)) for case in thirty]
    as_hos = ours("hypercube", "paper, as HOS", preset="paper", population=50, maxiter=50)
    plane_search = [PRESETS["plane_search"]]
    return [
        Block("hos", "HO with 50 points and 50 iterations", _cases(size, "textbook", hos, SEEDS), [as_hos]),
        Block("hos-plus", "HOS+", _cases(size, "textbook", plus, SEEDS), [PRESETS["hypercube_plus"]]),
        Block("hos-plus-printed", "HOS+ with u as printed, and 100 trials", thirty, [AS_PRINTED]),
        Block("hos-plus-shifted", "HOS+ with the optimum moved", moved, [PRESETS["hypercube_plus"]]),
        Block(
            "filled", "The filled function", _cases(size, "filled", filled, 20), [PRESETS["filled_function"]]
        ),
        Block("plane", "Plane search", _cases(size, "plane", plane, SEEDS), plane_search),
        Block(
            "plane-scaling",
            "Plane search, 10-D to 70-D",
            _cases(size, "plane", scaling, 1),
            plane_search,
            left_out="the other functions",
        ),
    ]


def blocks(size: Size) -> list[Block]:
    """The papers' own tables first."""
    return _ho_blocks(size) + _own_blocks(size) + _equal_blocks(size)


SUITE = Suite(
    "papers",
    "Each paper's own table beside ours, and GA, PSO and DE at equal evaluations.",
    blocks,
    papers.tables,
)
