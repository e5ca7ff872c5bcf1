"""How many of a function's global optima a run lists."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from ..cases import Case
from ..measures import Record, spend
from ..meter import Meter
from ..plan import Block, Size
from ..problems.niching import ACCURACY, FUNCTIONS, niching, peak_ratio
from ..problems.problem import Array, Problem
from ..report.runs import Results
from ..report.suite import Suite
from ..report.tables import Table, fixed, number
from ..solvers import Solver

# The same for every function, and over twice the most optima that any has, so that it tells nothing of them.
MINIMA = 500


@dataclass(frozen=True)
class NichingCase(Case):
    """A function by its name in the competition."""

    def problem(self) -> Problem:
        """Build the problem."""
        return niching(self.name)


class ListingMeter(Meter):
    """A meter to which a solver hands the points that it takes for minima."""

    def __init__(self, problem: Problem, budget: int) -> None:
        super().__init__(problem, budget)
        self.listed: list[Array] = []


def _auto(meter: ListingMeter, seed: int, **options: Any) -> None:
    import hcadapters as hc

    result = hc.minimize(
        meter.batch, bounds=meter.problem.bounds, budget=meter.budget, seed=seed, vectorized=True, **options
    )
    meter.listed += [minimum.x for minimum in result.minima]


def _lbfgsb(meter: ListingMeter, seed: int) -> None:
    problem = meter.problem
    start = np.random.default_rng(seed).uniform(problem.lower, problem.upper)
    meter.listed.append(optimize.minimize(meter, start, method="L-BFGS-B", bounds=problem.bounds).x)


AUTO = Solver("auto (minima)", _auto, {"minima": MINIMA}, method="auto", restarted=False)
MULTISTART = Solver("L-BFGS-B (random starts)", _lbfgsb, packages=("scipy",))


def listed_optima(case: Case, solver: Solver) -> Record:
    """The share of the global optima that a solver lists, and the length of its list."""
    meter = ListingMeter(case.problem(), case.budget)
    record = spend(solver, meter, case.seed)
    share = peak_ratio(meter.problem, meter.listed)
    return {"peak_ratio": round(share, 6), "listed": len(meter.listed), "evaluations": meter.used, **record}


def blocks(size: Size) -> list[Block]:
    """Quick has a seed of its own, for tuning. The peer is slow, so it joins only the full size's first."""

    def cases(seeds: list[int]) -> list[Case]:
        return [
            NichingCase("niching", name, dimension, seed, size.pick(300, budget, budget), stop=False)
            for name, (dimension, _, _, budget) in list(FUNCTIONS.items())[: size.pick(1, None, None)]
            for seed in seeds
        ]

    title = "CEC 2013's niching functions"
    alone = Block("niching", title, cases([100] if size is Size.QUICK else [0, 1]), [AUTO], listed_optima)
    with_peer = Block("niching-peer", title, cases([0]), [AUTO, MULTISTART], listed_optima, "further seeds")
    return size.pick([with_peer], [alone], [alone, with_peer])


def tables(results: Results) -> dict[str, Table]:
    """The peak ratio on each function, and its mean."""
    return {
        name: Table(
            ["Solver", *runs.rows, "Mean"],
            [
                [s.name, *(fixed(runs.values(s, "peak_ratio", row).mean()) for row in [*runs.rows, None])]
                for s in runs.solvers
            ],
            f"The share of the global optima that are listed to {number(ACCURACY)}. {runs.caption()}",
        )
        for name, runs in results.items()
    }


SUITE = Suite("niching", "CEC 2013's niching functions: the share of global optima listed.", blocks, tables)
