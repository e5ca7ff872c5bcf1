"""What a method costs inside a host: an ask and a tell in nevergrad, and a trial as an optuna study grows."""

from __future__ import annotations

import gc
import json
import time
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from .cases import Case
from .measures import Record
from .peers import quiet_study
from .problems.textbook import rastrigin
from .solvers import METHODS, Solver, in_nevergrad
from .studies import make_sampler

if TYPE_CHECKING:
    from optuna import Study, Trial

TWO_POINTS_DE = in_nevergrad("TwoPointsDE")
OPTIMIZERS = (TWO_POINTS_DE, *map(in_nevergrad, METHODS))
# The optimizers take turns of this many evaluations, so that a busy machine slows them all alike.
TURN = 20
# Often enough to keep the garbage of the widest case near 100 MB.
TURNS_A_COLLECTION = 50
# A study is timed over this last share of its trials, or over all of them up to this many.
LAST_SHARE, SHORT_STUDY = 0.1, 100
# TPESampler would take an hour, so random trials stand in for its earlier ones, and it is timed on this many.
TPE_TRIALS = 10
# Enough trials for a sampler to have imported all that it needs.
WARM_UP = 30


def _loss(x: Any) -> float:
    """Shifted Rastrigin, which keeps a search busy."""
    x = np.array(list(x.values()) if isinstance(x, dict) else x, dtype=float)
    return float(rastrigin(x - 2 * np.sin(np.arange(1, len(x) + 1))))


def _mixed_parameters(p: Any) -> Any:
    return p.Dict(
        **{f"real{i}": p.Scalar(lower=-5, upper=5) for i in range(4)},
        **{f"log{i}": p.Log(lower=1e-3, upper=10) for i in range(2)},
        integer=p.Scalar(lower=-5, upper=5).set_integer_casting(),
        choice=p.Choice(4),
    )


# How to make each from ``nevergrad.p``, the evaluations of a run, and its workers.
PARAMETRIZATIONS: dict[str, tuple[Callable[[Any], Any], int, int]] = {
    "10-D box": (lambda p: p.Array(shape=(10,), lower=-5, upper=5), 3000, 1),
    "10-D, no bounds": (lambda p: p.Array(shape=(10,)), 3000, 1),
    "10-D box, 20 workers": (lambda p: p.Array(shape=(10,), lower=-5, upper=5), 3000, 20),
    "1,000-D box": (lambda p: p.Array(shape=(1000,), lower=-5, upper=5), 3000, 1),
    "20 choices of 5": (lambda p: p.Choice(5, repetitions=20), 1000, 1),
    "Dict of 8 mixed": (_mixed_parameters, 500, 1),
}


def _turn(optimizer: Any) -> float:
    """Evaluate a turn's candidates, and return the processor time spent outside the objective."""
    seconds = 0.0
    for _ in range(TURN // optimizer.num_workers):
        start = time.process_time()
        candidates = [optimizer.ask() for _ in range(optimizer.num_workers)]
        seconds += time.process_time() - start
        losses = [_loss(candidate.value) for candidate in candidates]
        start = time.process_time()
        for candidate, loss in zip(reversed(candidates), reversed(losses), strict=True):
            optimizer.tell(candidate, loss)
        seconds += time.process_time() - start
    return seconds


@cache
def _in_turns(case: Case) -> dict[Solver, float]:
    """Each optimizer's processor seconds over a whole run."""
    import nevergrad as ng

    import hcadapters.nevergrad  # noqa: F401 - it registers our optimizers

    make, _, workers = PARAMETRIZATIONS[case.name]
    optimizers = {s: ng.optimizers.registry[s.name](make(ng.p), case.budget, workers) for s in OPTIMIZERS}
    for optimizer in optimizers.values():
        optimizer.parametrization.random_state.seed(case.seed)
    seconds = dict.fromkeys(optimizers, 0.0)
    gc.disable()  # or one optimizer would pay, at random, for the garbage of all
    try:
        for turn in range(case.budget // TURN):
            if turn % TURNS_A_COLLECTION == 0:
                gc.collect()
            for solver, optimizer in optimizers.items():
                seconds[solver] += _turn(optimizer)
    finally:
        gc.enable()
    return seconds


def ask_and_tell_time(case: Case, solver: Solver) -> Record:
    """The processor time of nevergrad's `ask` and `tell`, and its ratio to TwoPointsDE's."""
    seconds = _in_turns(case)
    return {
        "microseconds": 1e6 * seconds[solver] / case.budget,
        "ratio": seconds[solver] / seconds[TWO_POINTS_DE],
    }


def _floats(trial: Trial) -> float:
    return _loss([trial.suggest_float(f"x{i}", -5, 5) for i in range(10)])


def _mixed(trial: Trial) -> float:
    branch = trial.suggest_categorical("branch", [0, 1, 2])
    logarithm = np.log(trial.suggest_float("log", 1e-2, 1e2, log=True))
    stepped, whole = trial.suggest_float("step", -5, 5, step=0.1), trial.suggest_int("integer", -50, 50)
    return _loss([branch, logarithm, stepped, whole / 10, trial.suggest_float(f"only{branch}", -5, 5)])


STUDIES = {"10 floats": _floats, "Mixed, conditional": _mixed}


def _study(sampler: Any, case: Case, trials: int) -> Study:
    study = quiet_study(sampler)
    study.optimize(STUDIES[case.name], n_trials=trials)
    return study


def late_trials(case: Case, solver: Solver) -> Record:
    """The processor time of a study's last trials, and the bytes of their system attributes."""
    from optuna.samplers import RandomSampler

    _study(make_sampler(solver, case.seed), case, min(WARM_UP, case.budget))
    timed = case.budget if case.budget <= SHORT_STUDY else int(LAST_SHARE * case.budget)
    before, sampler = case.budget - timed, make_sampler(solver, case.seed)
    stands_in = solver.name == "TPESampler" and before > 0
    study = _study(RandomSampler(case.seed) if stands_in else sampler, case, before)
    study.sampler, timed = sampler, TPE_TRIALS if stands_in else timed
    gc.collect()  # or a full collection would fall, by chance, into some runs and not others
    start = time.process_time()
    study.optimize(STUDIES[case.name], n_trials=timed)
    seconds = time.process_time() - start
    stored = [trial.system_attrs for trial in study.get_trials(deepcopy=False)[before:]]
    return {
        "microseconds": 1e6 * seconds / timed,
        "bytes": sum(len(json.dumps(attrs)) for attrs in stored if attrs) / timed,
    }
