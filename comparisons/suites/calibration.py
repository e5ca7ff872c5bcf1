"""Published ODE models, fitted from a box alone: with their residuals, and with only their likelihood."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from scipy import optimize
from scipy.stats import rankdata

from .. import peers
from ..cases import Case
from ..measures import Record, spend
from ..meter import Meter
from ..plan import Block, Measure, Size
from ..problems import petab
from ..problems.problem import Array, Problem
from ..report.runs import Results, Runs
from ..report.suite import Suite
from ..report.tables import MISSING, Table, by_problem, captions, fixed
from ..solvers import AUTO, BIPOP, Solver

SHORT, LONG = 3000, 15_000
# In the negative log-likelihood: the lead that makes a win, and how near counts as the published fit.
MARGIN, NEAR = 0.5, 1.0
# The seeds of the quick size start here, so that tuning on them leaves those of the full size unseen.
FIRST_QUICK_SEED = 100


class LikelihoodMeter(Meter):
    """Meters the negative log-likelihood less the published fit's, and gives the residuals of a call too."""

    def __init__(self, case: Case) -> None:
        self.model = petab.published(case.name) if case.family == "petab" else petab.load(petab.DECAY_CHAIN)
        self.published, self._residuals = self.model.evaluate(self.model.nominal)
        problem = Problem(case.name, self._evaluate, self.model.bounds, vectorized=False)
        super().__init__(problem, case.budget)

    @property
    def excess(self) -> float:
        """The lowest value so far. Unlike an error, it may be negative."""
        return self._best

    def _evaluate(self, x: Array) -> float:
        value, self._residuals = self.model.evaluate(x)
        return value - self.published

    def residuals(self, x: Array) -> Array:
        """Evaluate one point."""
        self(x)
        return self._residuals


def _measure(case: Case, solver: Solver) -> Record:
    meter = LikelihoodMeter(case)
    record = spend(solver, meter, case.seed)
    return {"excess": round(meter.excess, 4), "evaluations": meter.used, **record}


def with_residuals(case: Case, solver: Solver) -> Record:
    """How far above the published fit a solver ends that is given the residuals. It may end below."""
    return _measure(case, solver)


def likelihood_alone(case: Case, solver: Solver) -> Record:
    """The same for one that is given a single number."""
    return _measure(case, solver)


def _auto(meter: LikelihoodMeter, seed: int, **options: Any) -> None:
    import hcadapters as hc

    hc.minimize(
        meter.residuals,
        bounds=meter.problem.bounds,
        residuals=True,
        budget=meter.budget,
        seed=seed,
        **options,
    )


def _least_squares(meter: LikelihoodMeter, seed: int, **options: Any) -> None:
    sides = meter.problem.lower, meter.problem.upper
    start = np.random.default_rng(seed).uniform(*sides)
    with contextlib.suppress(ValueError):  # it refuses a start, or a Jacobian, that is not finite
        optimize.least_squares(meter.residuals, start, bounds=sides, **options)


FIT = Solver("auto (residuals)", _auto, method="auto", restarted=False)
# The steps of both stand clear of the integrator's error, and the limits keep a descent from taking over.
MULTISTART = Solver(
    "least_squares (random starts)",
    _least_squares,
    {"diff_step": 1e-5, "ftol": 1e-6, "max_nfev": 100},
    ("scipy",),
)
LBFGSB = Solver("L-BFGS-B", peers.lbfgsb, {"eps": 1e-5, "ftol": 1e-6}, ("scipy",))


def blocks(size: Size) -> list[Block]:
    """Tiny fits a model of our own, and so needs no folder. Quick leaves out the long runs."""
    family, names = ("own", ["decay chain"]) if size is Size.TINY else ("petab", list(petab.MODELS))
    first = FIRST_QUICK_SEED if size is Size.QUICK else 0

    def block(name: str, calls: int, seeds: int, solvers: list[Solver], measure: Measure) -> Block:
        cases = [
            Case(family, model, 0, first + seed, size.pick(calls // 20, calls, calls), stop=False)
            for model in names
            for seed in range(size.pick(1, 2, seeds))
        ]
        title = f"PEtab's models, given {'residuals' if measure is with_residuals else 'only the likelihood'}"
        return Block(f"calibration-{name}", title, cases, solvers, measure)

    return [
        block("residuals", SHORT, 5, [FIT, MULTISTART], with_residuals),
        block("likelihood", SHORT, 5, [AUTO, LBFGSB, BIPOP], likelihood_alone),
        *[block("long", LONG, 2, [FIT, MULTISTART], with_residuals)] * (size is not Size.QUICK),
    ]


def _rows(runs: Runs) -> list[list[str]]:
    if not runs.solvers:
        return []
    ends = np.array([runs.values(solver, "excess") for solver in runs.solvers])
    ranks = rankdata(ends.round(2), axis=0).mean(axis=1)
    ours, *_ = runs.block.solvers
    ours_ends = runs.values(ours, "excess")
    return [
        [
            f"{runs.block.cases[0].budget:,}",
            solver.name,
            fixed(rank),
            f"{np.sum(own <= NEAR)} of {len(own)}",
            f"{np.sum(ours_ends + MARGIN < own)} : {np.sum(own + MARGIN < ours_ends)}"
            if solver != ours and ours in runs.records
            else MISSING,
        ]
        for solver, own, rank in zip(runs.solvers, ends, ranks, strict=True)
    ]


def _by_model(runs: Runs) -> Table:
    return by_problem(
        runs,
        lambda solver, row: ", ".join(
            fixed(round(end, 1) + 0.0, 1) for end in np.sort(runs.values(solver, "excess", row))
        ),
        "Each run's negative log-likelihood, less that of the published fit.",
    )


def tables(results: Results) -> dict[str, Table]:
    """A table for each kind of objective, and the ends of each block's runs."""
    header = ["Calls", "Solver", "Mean rank", f"Within {NEAR:g} of the published fit", "Auto's wins : losses"]
    shows = (
        f"A win ends {MARGIN} lower in the negative log-likelihood, and ranks go by its first two decimals."
    )
    found = {}
    for name, measure in (
        ("calibration-residuals", with_residuals),
        ("calibration-likelihood", likelihood_alone),
    ):
        chosen = [runs for runs in results.values() if runs.block.measure is measure]
        found[name] = Table(
            header, [row for runs in chosen for row in _rows(runs)], f"{shows}\n{captions(chosen)}"
        )
    return found | {f"{name}-ends": _by_model(runs) for name, runs in results.items()}


SUITE = Suite(
    "calibration", "Published ODE models from the PEtab collection; it needs --petab.", blocks, tables
)
