"""Twelve CEC 2006 problems, four mixed-integer engineering designs, and 36 models from MINLPLib."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..cases import SOLVED, Case
from ..measures import Record, spend
from ..meter import Meter
from ..plan import Block, Size
from ..problems import minlplib
from ..problems.constrained import CONSTRAINED
from ..problems.designs import DESIGNS
from ..problems.problem import Array
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import MISSING, Table, by_problem, captions, fixed, side_by_side
from ..solvers import AUTO, COARSE_SLSQP, COBYQA, DE, OURS, SLSQP, Solver

# The designs' optima are published to seven digits, and the next best choice of integers is far worse.
REACHED = 1e-6
# COBYQA takes about 7 ms an evaluation, and on some designs spends the whole budget.
COBYQA_SEEDS = 3
# On MINLPLib's larger models it takes far longer, so it runs only on these.
COBYQA_MODELS = ("ex1223", "ex1225", "ex7_2_4", "pooling_haverly1pq", "process")
# A model is solved within this share of its best known value, with exact values and with printed ones.
GAPS = {(): 1e-4, ("printed",): 1e-2}
MODEL_CALLS = 5000
# The short runs' calls for each variable.
FEW_CALLS = 30
# The seeds of the quick size start here, so that tuning on them leaves those of the full size unseen.
FIRST_QUICK_SEED = 100


def _simulate(meter: Meter, seed: int, answer: list[Array], **options: Any) -> None:
    """Auto on a simulator that gives all its values at once, with the default tolerance."""
    import hcadapters as hc

    problem = meter.problem

    def outputs(x: Array) -> tuple[float, Array, Array]:
        limits = meter.constraints(x)
        count = len(limits) - problem.equalities
        return meter(x), limits[:count], limits[count:]

    options.update(integrality=problem.integrality, budget=meter.budget, seed=seed)
    target, meter.target = problem.minimum + meter.target, -math.inf
    answer.append(hc.minimize(outputs, bounds=problem.bounds, constraints=True, target=target, **options).x)


# Its default radius spans the whole unit cube, which costs a short run dearly.
SHORT_COBYQA = replace(COBYQA.given(initial_tr_radius=0.2), name="COBYQA (radius 0.2)")
SIMULATED = Solver("auto (constraints=True)", _simulate, method="auto", restarted=False)


def model_solved(case: Case, solver: Solver) -> Record:
    """The gap to the best known value. Auto is judged by the point that it returns, a peer by its best."""
    problem, answer = case.problem(), list[Array]()
    size = max(1.0, abs(problem.minimum))
    meter = judge = Meter(problem, case.budget, GAPS[case.changes] * size)
    record = spend(solver.given(answer=answer) if solver.method else solver, meter, case.seed)
    if answer:
        judge = Meter(problem, 1)
        judge(answer[0])
    gap = judge.error() / size
    found = {"gap": float(f"{gap:.3g}")} if gap < math.inf else {}
    return {"solved": int(gap <= GAPS[case.changes]), "evaluations": meter.used, **found, **record}


def _models(size: Size, changes: tuple[str, ...]) -> list[Block]:
    """Tiny runs one of the designs, and so needs no folder."""
    family, names = (
        ("design", ["spring"]) if size is Size.TINY else ("minlplib", minlplib.MIXED + minlplib.CONTINUOUS)
    )
    cases = [
        Case(family, name, 0, seed, size.pick(100, MODEL_CALLS, MODEL_CALLS), changes)
        for name in names
        for seed in size.pick([0], [FIRST_QUICK_SEED], [0, 1])
    ]
    name, title = "-".join(["minlplib", *changes]), "MINLPLib" + " with `%g`" * bool(changes)
    solvers = (SIMULATED, COARSE_SLSQP if changes else SLSQP, DE)
    small = [case for case in cases if case.name in COBYQA_MODELS and case.seed == 0]
    left_out = "COBYQA, which runs once on five small models"
    return [
        Block(name, title, cases, solvers, model_solved, left_out),
        *[Block(f"{name}-slow", f"The small models of {title}", small, (*solvers, COBYQA), model_solved)]
        * bool(small),
    ]


def _few_calls(size: Size, changes: tuple[str, ...]) -> Block:
    problems = [("constrained", CONSTRAINED), ("design", DESIGNS)]
    cases = [
        Case(family, name, 0, seed, FEW_CALLS * problem.dimension, changes)
        for family, named in problems
        for name, problem in named.items()
        for seed in size.pick([0] * (name == "g24"), [FIRST_QUICK_SEED], [0, 1, 2])
    ]
    title = f"CEC 2006 and the designs at {FEW_CALLS}·d calls" + ", with `%g`" * bool(changes)
    solvers = (AUTO, SHORT_COBYQA, COARSE_SLSQP if changes else SLSQP)
    return Block("-".join(["constrained-few", *changes]), title, cases, solvers)


def blocks(size: Size) -> list[Block]:
    """Ours against scipy's DE, SLSQP and COBYQA, each restarted until the budget is gone.

    scipy's COBYLA, trust-constr and shgo take constraints too, and are not run.
    """
    return [
        *_textbook(size),
        *(_few_calls(size, changes) for changes in GAPS),
        *(block for changes in GAPS for block in _models(size, changes)),
    ]


def _textbook(size: Size) -> list[Block]:
    budget = size.pick(100, 2000, 5000)
    solvers = (*OURS, DE, SLSQP, COBYQA)
    cec = [
        Case("constrained", name, 0, seed, budget)
        for name in size.pick(["g11", "g24"], list(CONSTRAINED), list(CONSTRAINED))
        for seed in range(size.pick(1, 2, 3))
    ]
    designs = [
        Case("design", name, 0, seed, budget)
        for name in size.pick(["spring"], list(DESIGNS), list(DESIGNS))
        for seed in range(size.pick(1, 2, 10))
    ]
    title, first = "Mixed-integer engineering designs", Block("constrained", "CEC 2006", cec, solvers)
    fewer = [case for case in designs if case.seed < COBYQA_SEEDS]
    if fewer == designs:
        return [first, Block("designs", title, designs, solvers)]
    left_out = f"COBYQA, which runs on the first {COBYQA_SEEDS} seeds"
    return [
        first,
        Block("designs", title, designs, solvers[:-1], left_out=left_out),
        Block("designs-slow", title, fewer, solvers),
    ]


def _models_table(blocks: list[Runs]) -> Table:
    def cells(runs: Runs, solver: Solver) -> list[str]:
        if solver not in runs.records:
            return [MISSING] * 2
        return [
            fixed(runs.values(solver, "solved").mean()),
            fixed(np.isnan(runs.values(solver, "gap")).mean()),
        ]

    rows = [[runs.block.title, s.name, *cells(runs, s)] for runs in blocks for s in runs.block.solvers]
    shows = (
        "A run is solved at a point that is feasible to 1e-6 and within 1e-4 of the best known value; "
        "with `%g`, to 1e-3 and within 1%."
    )
    return Table(["Models", "Solver", "Solved", "Never feasible"], rows, f"{shows}\n{captions(blocks)}")


def tables(results: Results) -> dict[str, Table]:
    """The designs whose optimum was reached, the ranks in short runs, and MINLPLib's solved runs."""
    runs = results["designs"]

    def reached(solver: Solver, row: str) -> str:
        errors = runs.values(solver, "error", row)
        return f"{np.sum(errors <= max(REACHED * DESIGNS[row].minimum, SOLVED))} of {len(errors)}"

    few = {"Exact values": results["constrained-few"], "With `%g`": results["constrained-few-printed"]}
    models = [each for name, each in results.items() if name.startswith("minlplib")]
    return {
        "designs-reached": by_problem(runs, reached, "Runs that reached the known optimum to six digits."),
        "constrained-few-calls": side_by_side(few, Runs.rank, "The mean rank.", min),
        "minlplib-solved": _models_table([each for each in models if COBYQA not in each.block.solvers]),
        "minlplib-small": _models_table([each for each in models if COBYQA in each.block.solvers]),
    }


SUITE = Suite(
    "constrained",
    "CEC 2006, mixed-integer designs, and with --minlplib that library's models.",
    blocks,
    tables,
)
