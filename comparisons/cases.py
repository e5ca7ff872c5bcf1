"""A case: one problem, instance, seed and budget, which every solver gets alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .problems import FILLED_ROWS, Problem, real, textbook
from .problems.cec import cec
from .problems.coco import bbob
from .problems.constrained import CONSTRAINED
from .problems.designs import DESIGNS
from .problems.grouped import cec_2013, grouped
from .problems.minlplib import minlplib
from .problems.printed import plane_problem
from .problems.real import network
from .problems.spoilt import FLAWS
from .problems.trajectories import trajectory
from .problems.tuning import tuning_table

# COCO's last target. Errors below it count as equal, and a run that reaches it is stopped.
SOLVED = 1e-8
# The budget of a run that is meant to end by its own stop rules: far above what any takes.
NO_BUDGET = 20_000_000


@dataclass(frozen=True)
class Case:
    """What a run is given.

    Attributes
    ----------
    family, name, dimension
        Name the problem; `family` is a key of `FAMILIES`. A dimension of 0 means the problem's own.
    seed : int
        Seeds the solver and picks the instance: the shift, the rotation, the data.
    budget : int
        The most evaluations that count.
    changes : tuple of str
        Keys of `CHANGES`, applied in order.
    stop : bool
        Whether the run ends once the error is at most `SOLVED`.
    """

    family: str
    name: str
    dimension: int
    seed: int
    budget: int
    changes: tuple[str, ...] = ()
    stop: bool = True

    @property
    def label(self) -> str:
        """Names the case but for its seed and budget: a row of a table."""
        size = [f"{self.dimension}-D"] if self.dimension else []
        return " ".join([*self.changes, self.name, *size])

    @property
    def key(self) -> str:
        """Names the case in stored results."""
        return f"{self.family}/{self.label}/{self.seed}/{self.budget}{'' if self.stop else '/whole'}"

    def problem(self) -> Problem:
        """Build the problem."""
        problem = FAMILIES[self.family](self)
        for change in self.changes:
            problem = CHANGES[change](problem, self.seed)
        return problem


def _filled(case: Case) -> Problem:
    return next(row.problem for row in FILLED_ROWS if row.label == replace(case, changes=()).label)


def _cec(case: Case) -> Problem:
    year, number = case.name.split(" F")
    return cec(int(year), int(number), case.dimension)


def _over_decades(problem: Problem, seed: int) -> Problem:
    """Let each variable be the logarithm of the one that solvers see."""
    return replace(problem, function=lambda x: problem.function(np.log10(x)), bounds=10.0**problem.bounds)


def _lifted(problem: Problem, seed: int) -> Problem:
    """Move the minimum to 1, so that a relative stop rule means the same on every function."""
    return replace(problem, function=lambda x: problem.function(x) - problem.minimum + 1, minimum=1.0)


FAMILIES: dict[str, Callable[[Case], Problem]] = {
    "textbook": lambda case: textbook(case.name, case.dimension),
    "filled": _filled,
    "plane": lambda case: plane_problem(case.name, case.dimension),
    "bbob": lambda case: bbob(int(case.name[1:]), case.dimension, case.seed),
    "cec": _cec,
    "cec2013": lambda case: cec_2013(int(case.name[1:])),
    "grouped": lambda case: grouped(case.name, case.dimension, case.seed),
    "network": lambda case: network(case.seed, case.name.split()[0]),
    "real": lambda case: real(case.name, case.seed),
    "trajectory": lambda case: trajectory(case.name),
    "tuning": lambda case: tuning_table(case.name),
    "constrained": lambda case: CONSTRAINED[case.name],
    "design": lambda case: DESIGNS[case.name],
    "minlplib": lambda case: minlplib(case.name),
}
CHANGES: dict[str, Callable[[Problem, int], Problem]] = {
    "shifted": Problem.shifted,
    "rotated": Problem.rotated,
    "shuffled": Problem.shuffled,
    "lifted": _lifted,
    "exponential": _over_decades,
    **FLAWS,
}
