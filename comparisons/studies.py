"""Runs an optuna study: trial by trial, on simulated workers, or under a pruner."""

from __future__ import annotations

import heapq
import math
import time
import warnings
from typing import TYPE_CHECKING

import numpy as np

from .cases import Case
from .measures import Record
from .peers import quiet_study
from .problems.estimators import estimator
from .problems.studies import Objective, Outcome, generated
from .problems.yahpo import surrogate
from .solvers import Solver

if TYPE_CHECKING:
    from optuna import Study, Trial
    from optuna.samplers import BaseSampler

# A case's `changes`, other than none.
PARALLEL, PRUNED = "parallel", "pruned"
# Each worker asks as soon as it is free, and a trial's duration is log-normal with this deviation.
WORKERS, DURATION_DEVIATION = 8, 0.7
# A learning curve starts this far above its final value, give or take a log-normal factor, and falls to it.
EPOCHS, CURVE_HEIGHT, CURVE_DEVIATION = 5, 0.2, 0.3
# The error is recorded after these many trials.
CHECKPOINTS = (25, 30, 50, 60, 100, 300, 500, 1000)


def _objective(case: Case) -> Objective:
    if case.family == "yahpo":
        scenario, position = case.name.split()
        return surrogate(scenario, int(position))
    return {"generated": generated, "estimator": estimator}[case.family](case.name, case.seed)


def make_sampler(solver: Solver, seed: int) -> BaseSampler:
    """The sampler that a solver stands for."""
    import optuna

    from hcadapters.optuna import HCSampler

    if solver.method:
        return HCSampler(seed=seed, **solver.options)
    return getattr(optuna.samplers, solver.options["sampler"])(seed=seed)


def _is_pruned(trial: Trial, value: float, rng: np.random.Generator) -> bool:
    height = CURVE_HEIGHT * rng.lognormal(0, CURVE_DEVIATION)
    for epoch in range(1, EPOCHS):
        trial.report(value + height * (1 - epoch / EPOCHS) ** 2, epoch)
        if trial.should_prune():
            return True
    return False


def play(study: Study, objective: Objective, trials: int, mode: str = "", seed: int = 0) -> list[float]:
    """Run trials, and return after each the true error of the one that looks best; at first infinity."""
    from optuna.trial import TrialState

    rng, now, best = np.random.default_rng(seed), 0.0, Outcome(math.inf, math.inf)
    running: list[tuple[float, int, Trial, Outcome]] = []
    errors: list[float] = []
    while len(errors) < trials:
        while len(running) < min(WORKERS if mode == PARALLEL else 1, trials - len(errors)):
            trial = study.ask()
            end = now + rng.lognormal(0, DURATION_DEVIATION)
            heapq.heappush(running, (end, trial.number, trial, objective(trial)))
        now, _, trial, outcome = heapq.heappop(running)
        if math.isnan(outcome.value):
            study.tell(trial, state=TrialState.FAIL)
        elif mode == PRUNED and _is_pruned(trial, outcome.value, rng):
            study.tell(trial, state=TrialState.PRUNED)
        else:
            study.tell(trial, outcome.value)
            best = outcome if outcome.value < best.value else best
        errors.append(best.error)
    return errors


def study(case: Case, solver: Solver) -> Record:
    """The error at each checkpoint and at the end, and the processor time."""
    import optuna

    objective = _objective(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        opened = quiet_study(make_sampler(solver, case.seed), pruner=optuna.pruners.MedianPruner())
        start = time.process_time()
        errors = play(opened, objective, case.budget, "".join(case.changes), case.seed)
    counts = sorted({case.budget, *(count for count in CHECKPOINTS if count < case.budget)})
    record = {f"error at {count}": float(f"{errors[count - 1]:.6g}") for count in counts}
    return {**record, "seconds": round(time.process_time() - start, 3)}
