"""The README's table and plot: Auto against the best peer, for each kind of work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from ..solvers import AUTO, DE, DE_ONCE, DROP_IN, TPE, Solver, sampler
from ..suites.dropin import solved
from ..suites.large import outcome
from ..suites.tuning import regret
from . import plots
from .runs import Results, Runs
from .tables import Table, fixed, number

# The blocks of the README's plot.
PLOTTED = ("bbob-5-1000", "bbob-20-1000", "bbob-160-300", "real")


def _row(work: str, runs: Runs, show: Callable[[Solver], str], loss: Callable[[Solver], float]) -> list[str]:
    """The block's first solver, which is Auto, beside the peer with the least `loss`."""
    peer = min((solver for solver in runs.solvers if solver.method is None), key=loss, default=None)
    return [work, show(runs.block.solvers[0]), f"{show(peer)} ({peer.name})" if peer else "not run"]


def _share(runs: Runs) -> list[str]:
    work = f"{runs.block.title}: share of targets"
    return _row(work, runs, lambda solver: fixed(runs.share(solver)), lambda solver: -runs.share(solver))


def _large(runs: Runs, row: str) -> list[str]:
    def loss(solver: Solver) -> float:  # of two peers that solve it, the quicker is the better
        return float(np.median(runs.errors(solver, row) * runs.values(solver, "evaluations", row)))

    case = runs.block.cases[runs.rows[row][0]]
    work = f"Shifted {case.name.capitalize()}, {case.dimension:,}-D: error"
    return _row(work, runs, partial(outcome, runs, row=row), loss)


def _dropin(runs: Runs) -> list[str]:
    work = f"`differential_evolution(f, bounds)`, bbob {runs.block.cases[0].dimension}-D: share solved"
    ours, theirs = (
        f"{fixed(solved(runs, solver))} in {number(runs.values(solver, 'evaluations').mean())}"
        for solver in (DROP_IN, DE_ONCE)
    )
    return [work, ours, f"{theirs} (scipy)"]


def _regret(runs: Runs, field: str, trials: int) -> list[str]:
    score = partial(regret, runs, field=field)
    return _row(f"Tuning, {trials} trials: regret", runs, lambda solver: fixed(score(solver), 3), score)


def _time(work: str, runs: Runs, ours: Solver, reference: Solver) -> list[str]:
    return [work, fixed(float(np.median(runs.values(ours, "ratio")))), f"1 ({reference.name})"]


def plot(results: Results) -> Figure:
    """The share of targets against evaluations. The papers' methods are left to the docs."""
    panels = []
    for runs in (results[name] for name in PLOTTED):
        shown = [solver for solver in runs.block.solvers if solver.method in ("auto", None)]
        panels.append(Runs(replace(runs.block, solvers=shown), runs.store))
    return plots.targets(panels)


def table(results: Results) -> Table:
    """The table, from the full results of all suites."""
    real, tuning = results["real"], results["tuning"]
    rows = [_share(results[f"bbob-{name}"]) for name in ("5-100", "5-1000", "20-100", "20-1000", "160-300")]
    for name in ("large", "large-rosenbrock", "large-memory"):
        rows += [_large(results[name], row) for row in results[name].rows]
    rows.append(
        _row(
            f"Six real problems: mean rank among {len(real.solvers)} solvers",
            real,
            lambda solver: fixed(real.rank(solver)),
            real.rank,
        )
    )
    rows += [_dropin(results[name]) for name in ("dropin-2", "dropin-5")]
    rows += [_regret(tuning, "halfway", 50), _regret(tuning, "error", 100)]
    rows.append(_time("Own time a trial, as a ratio", results["overhead-trials"], sampler("auto"), TPE))
    for times in (results["overhead-scalar"], results["overhead-scalar-wide"]):
        dimension = times.block.cases[0].dimension
        rows.append(_time(f"Own time an evaluation, {dimension:,}-D, as a ratio", times, AUTO, DE))
    caption = '"In N" gives the evaluations used. A higher share is better; for the other figures, lower.'
    return Table(["Work", "Auto", "Best peer"], rows, caption)
