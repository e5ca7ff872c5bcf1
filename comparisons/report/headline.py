"""The README's second table: Auto against the strongest peer, for each job."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..problems.noisy import KINDS
from ..solvers import Solver
from ..suites import calibration, fits, fronts, noise
from .regrets import regret
from .runs import Results, Runs
from .statistics import geometric_mean, quartiles
from .tables import Table, fixed, number

Score = Callable[[Runs, Solver], float]


@dataclass(frozen=True)
class Measure:
    """A score of a solver's runs. `best` picks the best of several."""

    name: str
    score: Score
    best: Callable[..., Solver] = max
    shown: Callable[[float], str] = fixed


@dataclass(frozen=True)
class Row:
    """A job, measured on one or more `blocks`. Each block is a kind of problem, and picks its own peer.

    `is_tuned` says whether Auto was tuned on these very problems, and not only on other instances of them.
    """

    job: str
    problems: str
    blocks: Sequence[str]
    measure: Measure
    is_tuned: bool

    def cells(self, results: Results) -> list[str]:
        """The first solver of each block, which is Auto, beside the best of its peers."""
        measure, ours, theirs, names = self.measure, [], [], []
        for runs in (results[name] for name in self.blocks):
            peers = [solver for solver in runs.solvers if solver.method is None]
            peer = measure.best(peers, key=partial(measure.score, runs), default=None)
            ours.append(measure.score(runs, runs.block.solvers[0]))
            theirs.append(measure.score(runs, peer) if peer else np.nan)
            names.append(peer.name if peer else "not run")
        return [
            self.job,
            self.problems,
            f"{measure.name} {'↑' if measure.best is max else '↓'}",
            measure.shown(float(np.mean(ours))),
            f"{measure.shown(float(np.mean(theirs)))}, {' or '.join(dict.fromkeys(names))}",
            "Yes" if self.is_tuned else "Other instances",
        ]


TARGETS = Measure("Targets", Runs.share)
ERROR = Measure("Error", lambda runs, solver: geometric_mean(runs.errors(solver)), min, number)
NEAR_PUBLISHED = Measure(
    "Published fit reached", lambda runs, solver: (runs.values(solver, "excess") <= calibration.NEAR).mean()
)
ROWS = (
    Row("Global search", "bbob, 10 variables, 10,000 evaluations", ["bbob-10-1000"], TARGETS, False),
    Row(
        "Long search",
        "CEC 2017, 10 variables, 100,000 evaluations",
        ["cec-2017-10-10000"],
        Measure("Rank of five", Runs.rank, min),
        True,
    ),
    Row("1,000 variables", "Five coupled functions and a network", ["large-coupled"], ERROR, False),
    Row(
        "Constrained models",
        "36 models of MINLPLib",
        ["minlplib"],
        Measure("Solved", lambda runs, solver: runs.values(solver, "solved").mean()),
        True,
    ),
    Row(
        "Fitting",
        "NIST's 27 models, in a box made from the certified values",
        ["fits-nist-200"],
        Measure("Solved", lambda runs, solver: fits.solved(runs, solver) / len(runs.rows)),
        True,
    ),
    Row("Calibration", "Five ODE models, given residuals", ["calibration-residuals"], NEAR_PUBLISHED, True),
    Row("Calibration", "The same, given the likelihood", ["calibration-likelihood"], NEAR_PUBLISHED, True),
    Row(
        "Tuning",
        "15 tables of real training runs, 100 trials",
        ["tuning"],
        Measure("Regret", regret, min, partial(fixed, decimals=3)),
        True,
    ),
    Row(
        "Noise",
        "bbob, 5 variables, four kinds of noise",
        [f"noise-{kind}" for kind in KINDS],
        Measure("Targets", noise.share),
        False,
    ),
    Row("Parallel runs", "Every third bbob function, 8 workers", ["parallel-5-8-model"], TARGETS, False),
    Row("Fronts", "bbob with two objectives", ["fronts-5-1000"], Measure("Targets", fronts.share), False),
    Row(
        "Own time",
        "Rastrigin, 10 variables",
        ["overhead-scalar"],
        Measure("Ratio to scipy's DE", lambda runs, solver: quartiles(runs.values(solver, "ratio"))[1], min),
        True,
    ),
)


def table(results: Results) -> Table:
    """The table, from the full results of all suites."""
    caption = (
        "↑ higher is better, ↓ lower is better. Targets are ever smaller errors, and the figure is the share "
        "reached. Regret is the distance from the best possible setting. Error is a geometric mean."
    )
    header = ["Job", "Problems", "Measure", "Auto", "Strongest peer", "Tuned on these"]
    return Table(header, [row.cells(results) for row in ROWS], caption)
