"""Several objectives: bbob-biobj, pymoo's problems, and own time."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import cast

import numpy as np

from ..cases import Case
from ..front_solvers import AUTO, COMO, NSGA2, NSGA3, OPTUNA_NSGA2, SAMPLER, SMS_EMOA, TPE, FrontMeter
from ..measures import WARM_UP_EVALUATIONS, Record, _peak_megabytes, spend
from ..meter import Meter
from ..plan import Block, Size
from ..problems.fronts import BIOBJ_FUNCTIONS, CLASSIC, REFERENCE, FrontProblem, biobj, from_pymoo
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import Table, by_problem, captions, fixed, number, side_by_side
from ..solvers import Solver

# Five a decade, for the gap to the best known hypervolume.
TARGETS = np.logspace(0, -5, 26)
# The search was tuned on the first five instances and on seeds below 10. Full results use the next ones.
INSTANCES, FIRST_SEED = 5, 10
WFG = [f"wfg{i}/{objectives}" for objectives in (2, 3) for i in range(1, 10)]
MANY = [f"{name}/{objectives}" for objectives in (5, 10) for name in ("dtlz1", "dtlz2", "wfg4")]
# For the sake of time, runs longer than this take only the odd-numbered functions.
ALL_FUNCTIONS = 500
# The short run of a pair that shows whether memory grows is this share of the long one.
SHORTER = 4


def _problem(case: Case) -> AbstractContextManager[FrontProblem]:
    if case.family == "biobj":
        return biobj(int(case.name[1:]), case.dimension, case.seed)
    return nullcontext(from_pymoo(case.name))


def _spend(solver: Solver, meter: FrontMeter, seed: int) -> Record:
    start = time.process_time()
    record = spend(solver, cast(Meter, meter), seed)
    own = time.process_time() - start - meter.inside
    return {"evaluations": meter.used, "microseconds": round(1e6 * own / max(meter.used, 1), 1), **record}


def front_quality(case: Case, solver: Solver) -> Record:
    """The problem's score of every feasible point that was evaluated, whichever the solver kept."""
    with _problem(case) as problem:
        meter = FrontMeter(problem, case.budget)
        return _spend(solver, meter, case.seed) | problem.score(meter.values())


@cache
def _own_time(case: Case, solver: Solver) -> Record:
    problem = from_pymoo(case.name)
    _spend(solver, FrontMeter(problem, WARM_UP_EVALUATIONS), case.seed)
    return _spend(solver, FrontMeter(problem, case.budget, keep=False), case.seed)


def front_time(case: Case, solver: Solver) -> Record:
    """Own time, and that of NSGA-II, or under optuna of TPE, in the same process."""
    record, other = (_own_time(case, each) for each in (solver, TPE if solver == SAMPLER else NSGA2))
    return record | {"reference": other["microseconds"]}


def _with_peak(case: Case, solver: Solver) -> Record:
    return _own_time(case, solver) | {"megabytes": round(_peak_megabytes(), 1)}


def front_memory(case: Case, solver: Solver) -> Record:
    """The peak of resident memory in a fresh process, imports included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_with_peak, case, solver).result()


def biobj_cases(size: Size, dimension: int, budget: int) -> list[Case]:
    first = 1 + size.pick(0, 0, INSTANCES)
    return [
        Case("biobj", f"f{function}", dimension, first + function % INSTANCES, size.pick(14, budget, budget))
        for function in BIOBJ_FUNCTIONS[:: size.pick(55, 6, 1 if budget <= ALL_FUNCTIONS else 2)]
    ]


def pymoo_cases(size: Size, names: Iterable[str], budgets: Sequence[int], seeds: int) -> list[Case]:
    return [
        Case("pymoo", name, 0, size.pick(0, 0, FIRST_SEED) + seed, budget)
        for name in list(names)[: size.pick(1, None, None)]
        for budget in size.pick([30], budgets, budgets)
        for seed in range(size.pick(1, 1, seeds))
    ]


def blocks(size: Size) -> list[Block]:
    """Each budget has runs of its own, since Auto and pymoo's populations are fitted to it."""
    solvers, long = (AUTO, NSGA2, NSGA3, SMS_EMOA), size.pick(0, 20_000, 100_000)
    shares = [
        Block(
            f"fronts-{d}-{each}",
            f"bbob-biobj, {d}-D",
            biobj_cases(size, d, each * d),
            (*solvers, COMO),
            front_quality,
        )
        for d, each in [(5, 100), (5, 1000), (20, 100), (20, 500)]
    ]
    samplers = SAMPLER, TPE, OPTUNA_NSGA2
    classic, wfg, many = (
        pymoo_cases(size, names, [5000], n) for names, n in [(CLASSIC, 1), (WFG, 1), (MANY, 1)]
    )
    timed = pymoo_cases(size, ["zdt1", "dtlz2", "welded_beam"], [long], 1)
    trials = pymoo_cases(size, ["welded_beam", "zdt4", "dtlz1"], [100], 1)
    growth = pymoo_cases(size, ["dtlz2"], [long // SHORTER, long], 1)
    return [
        *shares,
        Block(
            "fronts-optuna",
            "bbob-biobj, 5-D, through optuna",
            biobj_cases(size, 5, 100),
            samplers,
            front_quality,
        ),
        Block("fronts-classic", "ZDT, DTLZ and constrained designs", classic, solvers, front_quality),
        Block("fronts-wfg", "WFG with 2 and 3 objectives", wfg, solvers, front_quality),
        Block("fronts-many", "5 and 10 objectives", many, solvers[:-1], front_quality, "SMS-EMOA"),
        Block("fronts-time", "Against pymoo's NSGA-II", timed, (AUTO,), front_time),
        Block("fronts-trial-time", "Through optuna, against TPE", trials, (SAMPLER,), front_time),
        Block("fronts-memory", "Each run in a fresh process", growth, (AUTO,), front_memory),
    ]


def share(runs: Runs, solver: Solver) -> float:
    """The share of targets that a solver reached; NaN if it is absent."""
    gaps = runs.values(solver, "gap")
    return float(np.mean(gaps[:, None] <= TARGETS)) if solver in runs.records else np.nan


def _volume(runs: Runs, solver: Solver, row: str) -> float:
    return float(np.median(runs.values(solver, "hypervolume", row)))


def _volumes(runs: Runs) -> Table:
    shows = f"Median hypervolume, as a share of the box from the ideal point to {REFERENCE} times the nadir."
    return by_problem(runs, lambda solver, row: fixed(_volume(runs, solver, row), 4), shows)


def _wins(compared: Sequence[Runs]) -> Table:
    def wins(runs: Runs, peer: Solver) -> str:
        count = sum(_volume(runs, AUTO, row) > _volume(runs, peer, row) for row in runs.rows)
        return f"{count} of {len(runs.rows)}" if {AUTO, peer} <= set(runs.solvers) else fixed(np.nan)

    peers = compared[0].block.solvers[1:]
    rows = [[runs.block.title, *(wins(runs, peer) for peer in peers)] for runs in compared]
    caption = f"Problems on which Auto's median hypervolume is larger.\n{captions(compared)}"
    return Table(["", *(f"Against {peer.name}" for peer in peers)], rows, caption)


def _costs(results: Results) -> Table:
    rows = []
    for runs in results["fronts-time"], results["fronts-trial-time"]:
        for row in runs.rows:
            own, other = (
                runs.values(runs.block.solvers[0], f, row).mean() for f in ("microseconds", "reference")
            )
            rows.append([f"{runs.block.title}: {row}", number(own), number(other), fixed(own / other)])
    memory = results["fronts-memory"]
    peaks = " and ".join(
        f"{fixed(peak, 0)} MB after {case.budget:,} evaluations"
        for case, peak in zip(memory.block.cases, memory.values(AUTO, "megabytes"), strict=True)
    )
    caption = (
        f"Own time an evaluation, with both timed in one process. Auto's process peaks at {peaks} of "
        f"{memory.block.cases[0].name}.\n{captions([results['fronts-time'], results['fronts-trial-time']])}"
    )
    return Table(["", "Auto, µs", "Peer, µs", "Ratio"], rows, caption)


def tables(results: Results) -> dict[str, Table]:
    """The shares of targets, the hypervolumes with a count of wins, and the costs."""
    columns = {
        f"{case.dimension}-D, {case.budget:,}": runs
        for runs in results.values()
        if (case := runs.block.cases[0]).family == "biobj"
    }
    shows = "Share of 26 targets, from 1 to 1e-5, for the gap to the best known hypervolume."
    compared = [results[f"fronts-{name}"] for name in ("classic", "wfg", "many")]
    return {
        "fronts-biobj": side_by_side(columns, share, shows),
        "fronts-wins": _wins(compared),
        **{runs.block.name: _volumes(runs) for runs in compared},
        "fronts-costs": _costs(results),
    }


SUITE = Suite("fronts", "Several objectives, against pymoo and optuna.", blocks, tables, timed=True)
