"""Runs that start from what is known: a default, earlier studies on other data, or nevergrad's sigma."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from .cases import Case
from .measures import Record
from .peers import quiet_study
from .problems import yabbob, yahpo
from .problems.studies import Objective, Outcome, exact
from .problems.tuning import TABLES, tuning_table
from .solvers import Solver
from .studies import play

if TYPE_CHECKING:
    from optuna import Trial
    from optuna.trial import FrozenTrial

# What a solver is `given`: three sources; the same, mirrored in every range; their best trials, enqueued; the
# best trial of one of them, enqueued; or the worst of some random trials, enqueued.
SOURCES, MISLEADING, ENQUEUED, GOOD, BAD = "sources", "misleading", "enqueued", "good", "bad"
SOURCE_COUNT, SOURCE_TRIALS, RANDOM_TRIALS = 3, 60, 10
# Each data set has so many earlier studies, whose seeds begin here.
SOURCE_SEEDS, FIRST_SOURCE_SEED = 2, 2000
# The data sets that a scenario's sources come from.
YAHPO_POSITIONS = {"lcbench": range(18), "rbv2_xgboost": range(0, 60, 6)}


def _on_table(name: str) -> Objective:
    problem = tuning_table(name)
    assert problem.categorical is not None
    axes = list(zip(problem.upper.astype(int).tolist(), problem.categorical, strict=True))

    def objective(trial: Trial) -> Outcome:
        x = [
            trial.suggest_categorical(f"x{i}", range(top + 1))
            if unordered
            else trial.suggest_int(f"x{i}", 0, top)
            for i, (top, unordered) in enumerate(axes)
        ]
        return exact(problem(x))

    return objective


@cache
def _objective(family: str, name: str) -> Objective:
    if family == "tuning":
        return _on_table(name)
    scenario, position = name.split()
    return yahpo.surrogate(scenario, int(position))


def _trials(
    sampler: Any, case: Case, enqueued: list[dict[str, Any]]
) -> tuple[list[FrozenTrial], list[float]]:
    study = quiet_study(sampler)
    for params in enqueued:
        study.enqueue_trial(params)
    errors = play(study, _objective(case.family, case.name), case.budget)
    return study.trials, errors


@cache
def _earlier(case: Case) -> list[FrozenTrial]:
    from hcadapters.optuna import HCSampler

    return _trials(HCSampler(seed=case.seed), case, [])[0]


def sources(case: Case) -> list[list[FrozenTrial]]:
    """Auto's studies on other data sets with the same parameters, which the seed draws."""
    if case.family == "tuning":
        names = [name for name, kind in TABLES.items() if kind == TABLES[case.name]]
    else:
        scenario = case.name.split()[0]
        names = [f"{scenario} {position}" for position in YAHPO_POSITIONS[scenario]]
    rng = np.random.default_rng([case.seed, names.index(case.name)])
    others = rng.permutation([name for name in names if name != case.name])[:SOURCE_COUNT].tolist()
    seed = FIRST_SOURCE_SEED + case.seed % SOURCE_SEEDS
    return [_earlier(replace(case, name=name, seed=seed, budget=SOURCE_TRIALS)) for name in others]


def mirrored(trial: FrozenTrial) -> FrozenTrial:
    """A copy with every number as far from the other end of its range, and with the next category."""
    twin = copy.deepcopy(trial)
    for name, value in trial.params.items():
        kind: Any = trial.distributions[name]
        if hasattr(kind, "choices"):
            twin.params[name] = kind.choices[(kind.choices.index(value) + 1) % len(kind.choices)]
        else:
            image = kind.low * kind.high / value if kind.log else kind.low + kind.high - value
            twin.params[name] = min(max(type(value)(image), kind.low), kind.high)
    return twin


def _in_order(trials: list[FrozenTrial]) -> list[dict[str, Any]]:
    return [trial.params for trial in sorted(trials, key=lambda trial: trial.values[0])]


def informed(case: Case, solver: Solver) -> Record:
    """The error at the end of a study. Enqueued trials count towards its length."""
    import optuna

    from hcadapters.optuna import HCSampler

    given, enqueued = solver.options.get("given"), []
    arguments: dict[str, Any] = {"seed": case.seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if given in (SOURCES, MISLEADING):
            studies = [[*map(mirrored, each)] if given == MISLEADING else each for each in sources(case)]
            arguments["source_trials"] = studies if solver.method else [t for each in studies for t in each]
        elif given in (ENQUEUED, GOOD):
            enqueued = [_in_order(each)[0] for each in sources(case)][: 1 if given == GOOD else None]
        elif given == BAD:
            random = optuna.samplers.RandomSampler(case.seed)
            enqueued = _in_order(_trials(random, replace(case, budget=RANDOM_TRIALS), [])[0])[-1:]
        kind = HCSampler if solver.method else getattr(optuna.samplers, solver.options["sampler"])
        errors = _trials(kind(**arguments), case, enqueued)[1]
    return {f"error at {case.budget}": float(f"{errors[-1]:.6g}")}


def recommended_loss(case: Case, solver: Solver) -> Record:
    """The loss of a nevergrad optimizer's recommendation, from an initial value of 0 and a sigma of 1."""
    import nevergrad as ng

    import hcadapters.nevergrad  # noqa: F401 - it registers our optimizers

    function = yabbob.function(case.name, case.dimension, "rotated" in case.changes, case.seed)
    space = ng.p.Array(shape=(case.dimension,))
    space.random_state = np.random.RandomState([case.seed, yabbob.NAMES.index(case.name)])
    np.random.seed(case.seed)  # noqa: NPY002 - some of nevergrad's optimizers draw from it
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = ng.optimizers.registry[solver.name](space, budget=case.budget).minimize(function)
    return {"loss": float(f"{function(best.value):.12g}")}
