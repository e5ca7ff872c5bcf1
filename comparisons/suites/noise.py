"""Four kinds of noise that no solver is told of, judged by the true value of the point that it returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cases import Case
from ..measures import Record, spend
from ..meter import Meter
from ..peers import CMA_FIRST_STEP
from ..plan import Block, Size
from ..problems.coco import FUNCTIONS, bbob
from ..problems.noisy import KINDS, MINIMUM, with_noise
from ..problems.problem import Array, Problem
from ..report.runs import Results, Runs
from ..report.statistics import TARGETS
from ..report.suite import Suite
from ..report.tables import Table, fixed, side_by_side
from ..solvers import Solver

DIMENSION, BUDGET = 5, 2500
# COCO's targets, down to the size of the slightest noise.
NOISY_TARGETS = TARGETS[TARGETS > 0.99e-6]
# CMA-ES starts this share of the side from the walls or more, as COCO advises.
MARGIN = 0.1
POPULATION = 4 + int(3 * np.log(DIMENSION))
# The most evaluations of one point under pycma's handling of noise, as in its own example.
MOST_REPEATS = 30


@dataclass(frozen=True)
class NoisyCase(Case):
    """A bbob function, with a kind of noise as its one change."""

    def problem(self) -> Problem:
        """Build the problem."""
        return with_noise(bbob(int(self.name[1:]), self.dimension, self.seed), self.changes[0], self.seed)


def _auto(meter: Meter, seed: int, answer: dict[str, Any], **options: Any) -> None:
    import hcadapters as hc

    answer.update(hc.minimize(meter, bounds=meter.problem.bounds, budget=meter.budget, seed=seed, **options))


def _start(meter: Meter, seed: int) -> tuple[Array, float]:
    """A CMA-ES's first mean and standard deviation."""
    lower, sides = meter.problem.lower, meter.problem.upper - meter.problem.lower
    shares = np.random.default_rng(seed).uniform(MARGIN, 1 - MARGIN, len(sides))
    return lower + sides * shares, CMA_FIRST_STEP * sides[0]


def _report(answer: dict[str, Any], mean: Array, values: Sequence[float]) -> None:
    """A peer answers with the mean of the run whose latest generation has the lowest median.

    No single lucky value moves either of those much.
    """
    answer["runs"][-1] = np.median(values), mean.copy()
    answer["x"] = min(answer["runs"], key=lambda run: run[0])[1]


def _begin(answer: dict[str, Any], start: Array) -> int:
    """Note a new run, and give the factor for its population, which doubles with each restart."""
    answer.setdefault("x", start)
    answer.setdefault("runs", []).append((np.inf, start))
    return 2 ** (len(answer["runs"]) - 1)


def _cmaes(meter: Meter, seed: int, answer: dict[str, Any], factor: int = 1, lr_adapt: bool = False) -> None:
    """One run of the ``cmaes`` package. `lr_adapt` is its remedy for noise: it slows the learning."""
    from cmaes import CMA

    start, step = _start(meter, seed)
    population = _begin(answer, start) * factor * POPULATION
    search = CMA(start, step, meter.problem.bounds, seed=seed, population_size=population, lr_adapt=lr_adapt)
    while not search.should_stop():
        generation = [(x, meter(x)) for x in [search.ask() for _ in range(population)]]
        search.tell(generation)
        _report(answer, search.mean, [value for _, value in generation])


def _pycma(meter: Meter, seed: int, answer: dict[str, Any]) -> None:
    """One run of pycma with its handling of noise, which evaluates again where ranks are unsure."""
    import cma

    start, step = _start(meter, seed)
    settings = {
        "bounds": meter.problem.bounds.T.tolist(),
        "popsize": _begin(answer, start) * POPULATION,
        "seed": seed + 1,
        "verbose": -9,
    }
    cma.fmin2(
        meter,
        start,
        step,
        settings,
        noise_handler=cma.NoiseHandler(DIMENSION, maxevals=[1, 1, MOST_REPEATS]),
        callback=lambda search: _report(answer, np.array(search.result.xfavorite), search.fit.fit),
    )


AUTO = Solver("auto", _auto, method="auto", restarted=False)
PEERS = (
    Solver("IPOP-CMA", _cmaes, {}, ("cmaes",)),
    Solver("IPOP-CMA (4 times the population)", _cmaes, {"factor": 4}, ("cmaes",)),
    Solver("LRA-CMA", _cmaes, {"lr_adapt": True}, ("cmaes",)),
    Solver("UH-CMA", _pycma, {}, ("cma",)),
)


def recommendation(case: Case, solver: Solver) -> Record:
    """The true error at the returned point; and if there is an estimate, its error in its standard errors."""
    problem, answer = case.problem(), dict[str, Any]()
    meter = Meter(problem, case.budget)
    record = spend(solver.given(answer=answer), meter, case.seed)
    assert problem.truth is not None
    truth = float(problem.truth(answer["x"]))
    record |= {"error": float(f"{max(truth - problem.minimum, 0.0):.6g}"), "evaluations": meter.used}
    if "fun_error" in answer:
        record["found"] = int(answer["fun_error"] > 0)
        record["covered"] = int(abs(answer["fun"] - truth) <= 3 * answer["fun_error"])
    return record


def blocks(size: Size) -> list[Block]:
    """A block for each kind of noise."""
    return [
        Block(
            f"noise-{kind}",
            formula,
            [
                NoisyCase(
                    "bbob", f"f{function}", DIMENSION, instance, size.pick(40, BUDGET, BUDGET), (kind,), False
                )
                for function in FUNCTIONS[:: size.pick(24, 2, 1)]
                for instance in range(1, size.pick(1, 1, 3) + 1)
            ],
            (AUTO, *PEERS),
            recommendation,
        )
        for kind, (formula, _) in KINDS.items()
    ]


def share(runs: Runs, solver: Solver) -> float:
    """The share of targets that the true errors reached; NaN if the solver is absent."""
    return float(np.mean(runs.errors(solver)[:, None] <= NOISY_TARGETS)) if solver in runs.records else np.nan


def _count(runs: Runs, field: str) -> str:
    return f"{fixed(runs.values(AUTO, field).sum(), 0)} of {len(runs.block.cases)}"


def tables(results: Results) -> dict[str, Table]:
    """The share of targets under each kind, how often Auto found the noise, and how well it estimated."""
    kinds = {name.removeprefix("noise-").title(): runs for name, runs in results.items()}
    first = next(iter(results.values()))
    shares = side_by_side(kinds, share, "")
    counts = [
        [f"Auto {what}", *(_count(runs, field) for runs in kinds.values())]
        for what, field in [("found the noise", "found"), ("had the truth within 3 `fun_error`", "covered")]
    ]
    formulas = "; ".join(f"{kind.lower()}, {runs.block.title}" for kind, runs in kinds.items())
    caption = (
        f"The share of {len(NOISY_TARGETS)} targets, from 100 to 1e-6, that the true error e reached. With z "
        f"a standard normal number, a solver sees {MINIMUM:g} plus: {formulas}. "
        f"{first.caption(f'bbob, {DIMENSION} variables')}"
    )
    caveats = [runs.caveats() for runs in results.values() if runs is not first]
    return {"noise": Table(["Kind of noise", *kinds], [*shares.rows, *counts], " ".join([caption, *caveats]))}


SUITE = Suite("noise", "Four kinds of noise on bbob: Auto against four kinds of CMA-ES.", blocks, tables)
