"""Which kinds of short run stand for a job. Its stored result holds for as long as their points do."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

from .cases import Case
from .plan import Job

# The longest run, in evaluations a variable, that the short runs of "few evaluations" stand for.
FEW_EVALUATIONS = 100
# From this dimension on, those of "many variables" do.
MANY_VARIABLES = 60
# Beyond this many trials, Auto's other searches join its model.
LONG_STUDY = 300

BY_MEASURE = {
    "best_value": ("discrete",),
    "calls_to_solve": ("fit",),
    "informed": ("tuning", "informed tuning"),
    "likelihood_alone": ("plain",),
    "listed_optima": ("minima",),
    "on_8_workers": ("workers",),
    "on_32_workers": ("workers",),
    "model_solved": ("constrained", "discrete", "printed"),
    "recommendation": ("noisy",),
    "recommended_loss": ("nevergrad",),
    "with_residuals": ("fit",),
}
BY_FAMILY = {
    "cec2013": ("many variables",),
    "constrained": ("constrained",),
    "design": ("constrained", "discrete"),
    "pbo": ("discrete",),
    "tuning": ("discrete",),
}
BY_CHANGE = {
    "exponential": "wide ranges",
    "failures": "flawed",
    "integers": "discrete",
    "noise": "noisy",
    "printed": "printed",
    "rounding": "flawed",
}
BY_PLAN = {"noisy": "nevergrad noisy", "fronts": "nevergrad front"}


def kinds_of(job: Job) -> tuple[str, ...]:
    """The kinds of a job of one of our methods.

    There are none for a measure that is not named here, such as one of time or memory: it depends on more
    than the points, so any change to the code makes its result stale.
    """
    case, measure, door = job.case, job.measure.__name__, job.solver.door
    if measure in BY_MEASURE:
        return BY_MEASURE[measure]
    if measure == "front_quality":
        return ("optuna front",) if door == "optuna" else ("front",)
    if measure == "loss":
        return (BY_PLAN.get(case.name.split()[0], "nevergrad"),)
    if measure not in ("quality", "study"):
        return ()
    if door == "optuna":
        return ("tuning", "long study") if case.budget > LONG_STUDY else ("tuning",)
    if door != "minimize":
        return ("differential_evolution",) if door == "compat" else (door,)
    changed = tuple(BY_CHANGE[change] for change in case.changes if change in BY_CHANGE)
    return BY_FAMILY.get(case.family, ()) + changed or (_by_size(case),)


def _by_size(case: Case) -> str:
    dimension = case.dimension or _own_dimension(replace(case, seed=0, budget=0))
    if dimension >= MANY_VARIABLES:
        return "many variables"
    return "few evaluations" if case.budget <= FEW_EVALUATIONS * dimension else "plain"


@cache
def _own_dimension(case: Case) -> int:
    return case.problem().dimension
