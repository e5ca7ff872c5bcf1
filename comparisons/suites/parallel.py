"""bbob with workers of uneven speed, in simulated time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from .. import clocked
from ..cases import Case
from ..measures import Record, quality
from ..plan import Block, Size
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import Table, side_by_side
from ..solvers import Solver
from .bbob import bbob_cases

AUTO = Solver("auto", clocked.auto, method="auto", restarted=False)
UNPLANNED = replace(AUTO, name="auto (no budget)", options={"knows_budget": False})
# optuna advises the constant liar for parallel studies.
TPE = Solver(
    "TPESampler", clocked.optuna_sampler, {"sampler": "TPESampler", "constant_liar": True}, ("optuna",)
)
CMA_ES = Solver("CmaEsSampler", clocked.optuna_sampler, {"sampler": "CmaEsSampler"}, ("optuna", "cmaes"))
NGOPT = Solver("NGOpt", clocked.nevergrad, {"optimizer": "NGOpt"}, ("nevergrad",))
TWO_POINTS_DE = Solver("TwoPointsDE", clocked.nevergrad, {"optimizer": "TwoPointsDE"}, ("nevergrad",))
GP = Solver("GPSampler", clocked.optuna_sampler, {"sampler": "GPSampler"}, ("optuna",))
PEERS = (TPE, CMA_ES, NGOPT, TWO_POINTS_DE)
# An ill-conditioned, a curved and a rugged function, for the peers that take milliseconds a point.
SAMPLE = ("f2", "f8", "f17")


def on_8_workers(case: Case, solver: Solver) -> Record:
    """`quality` with 8 workers."""
    return quality(case, solver.given(workers=8))


def on_32_workers(case: Case, solver: Solver) -> Record:
    """`quality` with 32 workers."""
    return quality(case, solver.given(workers=32))


def _block(
    dimension: int,
    per_variable: int,
    workers: int,
    cases: list[Case],
    solvers: Sequence[Solver],
    suffix: str = "",
) -> Block:
    title = f"{dimension}-D, {per_variable}·d, {workers} workers"
    absent = ", ".join(peer.name for peer in PEERS if peer not in solvers)
    measure = {8: on_8_workers, 32: on_32_workers}[workers]
    return Block(f"parallel-{dimension}-{workers}{suffix}", title, cases, solvers, measure, absent)


def blocks(size: Size) -> list[Block]:
    """Auto on three instances of every function. The peers are slow, and get a part of those."""
    few, many = bbob_cases(size, 5, 40, 3), bbob_cases(size, 10, 200, 3)
    own = [
        _block(10, 200, 8, many, [AUTO]),
        _block(10, 200, 32, many, [AUTO]),
        _block(5, 40, 8, few, [AUTO, UNPLANNED]),
    ]
    sample = [case for case in many if case.seed == 1 and (case.name in SAMPLE or size is Size.TINY)]
    shared = [
        *(_block(10, 200, workers, sample, [AUTO, *PEERS], "-peers") for workers in (8, 32)),
        _block(5, 40, 8, [case for case in few if case.seed == 1], [AUTO, *PEERS], "-peers"),
    ]
    if size is Size.FULL:  # GPSampler takes half a second a point, and needs torch
        fewer = [case for case in few if case.seed == 1][::3]
        shared.append(_block(5, 40, 8, fewer, [AUTO, *PEERS, GP], "-model"))
    return own if size is Size.QUICK else own + shared


def tables(results: Results) -> dict[str, Table]:
    """The share of targets: Auto's on all cases, and beside the peers on theirs."""
    groups: dict[str, dict[str, Runs]] = {}
    for name, runs in results.items():
        groups.setdefault(re.sub(r"-\d+", "", name), {})[runs.block.title] = runs
    shows = "The share of the 51 targets reached."
    return {name: side_by_side(columns, Runs.share, shows) for name, columns in groups.items()}


SUITE = Suite("parallel", "bbob with 8 and 32 workers of uneven speed, in simulated time.", blocks, tables)
