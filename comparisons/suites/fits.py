"""Least squares: NIST's problems from a box, Moré and Wild's in few calls, and the drop-ins' curves."""

from __future__ import annotations

import numpy as np

from .. import fitting
from ..cases import NO_BUDGET, Case
from ..plan import Block, Size
from ..problems import curves, nist
from ..problems.more_wild import MORE_WILD
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import MISSING, Table, captions, fixed, number, solvers_of
from ..solvers import Solver

# The budgets on NIST's problems, in calls for each parameter.
NIST_CALLS = (200, 2000)
# Those on Moré and Wild's, for each parameter and one more.
FEW_CALLS = (5, 10, 30)
# The first seed of the curves in the sizes that are for tuning.
TUNING_SEED = 100


def _nist(size: Size, calls: int) -> Block:
    cases = [
        Case("nist", name, 0, seed, size.pick(calls // 20, calls, calls) * len(nist.regression(name).values))
        for name in size.pick(["Misra1a"], list(nist.MODELS), list(nist.MODELS))
        for seed in range(size.pick(1, 1, 5 if calls == NIST_CALLS[0] else 2))
    ]
    with_dfols = calls == NIST_CALLS[0] and size is Size.FULL
    solvers = [fitting.AUTO, fitting.MULTISTART, fitting.DE, *[fitting.DFOLS_MULTISTART] * with_dfols]
    title = f"NIST's problems from a box alone, {calls:,} calls a parameter"
    return Block(
        f"fits-nist-{calls}", title, cases, solvers, fitting.calls_to_solve, "" if with_dfols else "DFO-LS"
    )


def _more_wild(size: Size, is_noisy: bool) -> Block:
    cases = [
        Case("more-wild", name, 0, seed, FEW_CALLS[-1] * (len(MORE_WILD[name].x0) + 1), ("noisy",) * is_noisy)
        for name in size.pick(["Rosenbrock"], list(MORE_WILD), list(MORE_WILD))
        for seed in range(size.pick(1, 1, 3 if is_noisy else 1))
    ]
    solvers = [fitting.AUTO, fitting.LEAST_SQUARES, *[fitting.DFOLS] * (size is not Size.TINY)]
    title = "Moré and Wild's problems" + (" with 1% noise, to 1e-3" if is_noisy else ", to 1e-5")
    return Block(f"fits-{'noisy' if is_noisy else 'smooth'}", title, cases, solvers, fitting.calls_to_solve)


def _cases(size: Size, names: list[str], seeds: int) -> list[Case]:
    """Quick has other seeds than full, so that those stay unseen."""
    first = size.pick(TUNING_SEED, TUNING_SEED, 0)
    return [
        Case("curve", name, 0, seed, NO_BUDGET)
        for name in size.pick(names[1:2], names, names)
        for seed in range(first, first + size.pick(1, -(-seeds // 3), seeds))
    ]


def _drop_ins(size: Size) -> list[Block]:
    """Quick runs the curves for tuning, and full the others."""
    half, names = ("reporting", curves.REPORTING) if size is Size.FULL else ("tuning", curves.TUNING)
    pair, ours = [fitting.CURVE_FIT, fitting.SCIPY_CURVE_FIT], list(fitting.SCIPYS_OWN)
    some, lines = _cases(size, names, 5), _cases(size, list(curves.FAINT_LINES), 40)
    loops = f"Loops over {fitting.LOOP} samples of the curves for {half}, from good guesses"
    return [
        Block("fits-good-guess", loops, _cases(size, names, 5), ours, fitting.well_guessed_fits),
        Block("fits-faint", "Faint lines, from the true parameters", lines, pair, fitting.faint_line),
        Block("fits-no-guess", f"The curves for {half}, from no guess", some, pair, fitting.blind_fit),
        Block("fits-poor-guess", "The same, from poor guesses", some, pair, fitting.poorly_guessed_fit),
    ]


def blocks(size: Size) -> list[Block]:
    """The blocks of `minimize`, and those of the drop-ins."""
    return [
        *(_nist(size, calls) for calls in NIST_CALLS),
        *(_more_wild(size, is_noisy) for is_noisy in (False, True)),
        *_drop_ins(size),
    ]


def solved(runs: Runs, solver: Solver, share: float = 1.0) -> float:
    """How many problems were solved within a share of the budget, as a mean over the seeds."""
    if solver not in runs.records:
        return np.nan
    budgets = np.array([case.budget for case in runs.block.cases])
    return float(np.mean(runs.values(solver, "solved_at") <= np.rint(share * budgets))) * len(runs.rows)


def _nist_table(results: Results) -> Table:
    columns = [results[f"fits-nist-{calls}"] for calls in NIST_CALLS]
    rows = [
        [solver.name, *(fixed(solved(runs, solver), 1) for runs in columns)] for solver in solvers_of(columns)
    ]
    return Table(
        ["Problems solved", *(f"{calls:,}·d calls" for calls in NIST_CALLS)], rows, captions(columns)
    )


def _few_calls_table(results: Results) -> Table:
    columns = [results["fits-smooth"], results["fits-noisy"]]

    def cells(runs: Runs, solver: Solver) -> list[str]:
        counts = [solved(runs, solver, calls / FEW_CALLS[-1]) for calls in FEW_CALLS]
        listed = ", ".join(f"{count:.3g}" for count in counts)
        return [listed, f"{sum(counts):.4g}"] if solver in runs.records else [MISSING] * 2

    rows = [
        [solver.name, *cells(columns[0], solver), *cells(columns[1], solver)]
        for solver in solvers_of(columns)
    ]
    header = ["Solved within 5, 10 and 30 times d + 1 calls", "Smooth", "Sum", "Noisy", "Sum"]
    return Table(header, rows, captions(columns))


def _curves_table(results: Results) -> Table:
    guesses = {"None": results["fits-no-guess"], "Off by up to a factor of 3": results["fits-poor-guess"]}
    rows = [
        [
            guess,
            solver.name,
            fixed(runs.values(solver, "right").mean()),
            *(number(float(np.median(runs.values(solver, field)))) for field in ("evaluations", "seconds")),
        ]
        for guess, runs in guesses.items()
        for solver in runs.solvers
    ]
    return Table(
        ["Guess", "Solver", "Share right", "Median calls", "Median seconds"], rows, captions(guesses.values())
    )


def _harm_table(results: Results) -> Table:
    timed, faint, rows = results["fits-good-guess"], results["fits-faint"], []
    for solver in timed.solvers:
        ours, theirs = (timed.values(solver, field) for field in ("seconds", "scipy_seconds"))
        ratios = [ours[at].sum() / theirs[at].sum() for at in timed.rows.values() if theirs[at].any()]
        spread = f"{ours.sum() / theirs.sum():.1f} ({np.median(ratios):.1f}, {max(ratios):.1f})"
        rows.append([f"{solver.name}: time over scipy's, in all (median curve, worst curve)", spread])
    if len(faint.solvers) == len(faint.block.solvers):
        kept, by_scipy = (faint.values(solver, "kept") > 0 for solver in faint.solvers)
        lost = f"{np.sum(by_scipy & ~kept)} of {by_scipy.sum()}"
        rows.append([f"{faint.solvers[0].name}: faint lines that scipy keeps, and we lose", lost])
    return Table(["From a good guess", "Measured"], rows, captions([timed, faint]))


def tables(results: Results) -> dict[str, Table]:
    """A table for each kind of work."""
    return {
        "fits-nist": _nist_table(results),
        "fits-few-calls": _few_calls_table(results),
        "fits-curves": _curves_table(results),
        "fits-harm": _harm_table(results),
    }


SUITE = Suite(
    "fits", "Least squares from a box, in few calls, under noise and as a drop-in.", blocks, tables, True
)
