"""COCO's 24 functions from 5-D to 20-D, and bbob-largescale at 160-D."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..cases import Case
from ..plan import Block, Size
from ..problems.coco import FUNCTIONS, GROUPS, LARGEST_BBOB, suite_name
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import Table, side_by_side
from ..solvers import (
    ADAPTIVE_DES,
    ANNEALING,
    AUTO,
    BIPOP,
    BITEOPT,
    DE,
    LBFGSB,
    LM_CMA,
    LQ_CMA,
    NGOPT,
    OURS,
    Solver,
    peers_but,
)


def bbob_cases(size: Size, dimension: int, per_variable: int, instances: int) -> list[Case]:
    """The first `instances` instances of each function, with `per_variable`·d evaluations."""
    budget = size.pick(min(per_variable // 10, 30), per_variable * dimension, per_variable * dimension)
    return [
        Case("bbob", f"f{function}", dimension, instance, budget)
        for function in size.pick([1, 15], FUNCTIONS, FUNCTIONS)
        for instance in range(1, size.pick(1, 1, instances) + 1)
    ]


def _block(size: Size, dimension: int, per_variable: int, instances: int, peers: Sequence[Solver]) -> Block:
    cases = bbob_cases(size, dimension, per_variable, instances)
    solvers = (*(OURS if dimension <= LARGEST_BBOB else [AUTO]), *peers)
    absent = ", ".join(solver.name for solver in (NGOPT, LQ_CMA) if solver not in solvers)
    absent = absent if dimension <= LARGEST_BBOB else "all other solvers"
    name = f"bbob-{dimension}-{per_variable}{'-slow' if instances == 1 and dimension <= LARGEST_BBOB else ''}"
    title = f"{suite_name(dimension)} {dimension}-D, {per_variable}·d"
    return Block(name, title, cases, solvers, left_out=absent)


def blocks(size: Size) -> list[Block]:
    """Each dimension and budget is run on its own, since some solvers plan by the budget."""
    peers = (*peers_but(NGOPT), *ADAPTIVE_DES)
    # Its model takes about a millisecond an evaluation at 5-D, and nine at 20-D.
    modelled = (*peers, LQ_CMA) if size is not Size.QUICK else peers
    main = [
        _block(size, 5, 100, 5, modelled),
        _block(size, 5, 1000, 5, modelled),
        _block(size, 20, 100, 3, peers),
    ]
    dear = [
        _block(size, 10, 1000, 2, modelled),
        _block(size, 20, 1000, 3, peers),
        _block(size, 160, 300, 1, (DE, ANNEALING, LBFGSB, BIPOP, BITEOPT, LM_CMA)),
        _block(size, 5, 100, 1, (*modelled, NGOPT)),
    ]
    return main if size is Size.QUICK else main + dear


def _by_group(runs: Runs) -> Table:
    columns = {}
    for group, functions in GROUPS.items():
        if cases := [case for case in runs.block.cases if int(case.name[1:]) in functions]:
            columns[group] = Runs(replace(runs.block, cases=cases), runs.store)
    table = side_by_side(columns, Runs.share, "")
    return replace(table, caption=f"The share of the 51 targets reached. {runs.caption()}")


def tables(results: Results) -> dict[str, Table]:
    """The share of targets by kind of function, and by block. The slow peer has a table of its own."""
    found = {f"{name}-groups": _by_group(runs) for name, runs in results.items()}
    for name, slow in (("bbob", False), ("bbob-slow", True)):
        if chosen := [runs for block, runs in results.items() if block.endswith("-slow") == slow]:
            columns = {runs.block.title.split(" ", 1)[1]: runs for runs in chosen}
            found[name] = side_by_side(columns, Runs.share, "The share of the 51 targets reached.")
    return found


SUITE = Suite("bbob", "COCO's 24 functions from 5-D to 160-D, with logs for cocopp.", blocks, tables)
