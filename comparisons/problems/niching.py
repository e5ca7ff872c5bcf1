"""The harder functions of CEC 2013's niching competition, from ``ioh``, negated, and its count of optima.

Li, Engelbrecht and Epitropakis, 2013.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .problem import Array, Problem

# The strictest of the competition's five limits on the error of a global optimum.
ACCURACY = 1e-5
# ioh adds this to the competition's numbers.
IOH_OFFSET = 1100


class Function(NamedTuple):
    """The competition's settings. Points within `radius` of each other stand for one optimum."""

    dimension: int
    optima: int
    radius: float
    budget: int


FUNCTIONS = {
    "F7": Function(2, 36, 0.2, 200_000),
    "F8": Function(3, 81, 0.5, 400_000),
    "F9": Function(3, 216, 0.2, 400_000),
    "F11": Function(2, 6, 0.01, 200_000),
    "F12": Function(2, 8, 0.01, 200_000),
    "F13": Function(2, 6, 0.01, 200_000),
    "F14": Function(3, 6, 0.01, 400_000),
    "F16": Function(5, 6, 0.01, 400_000),
}


def niching(name: str) -> Problem:
    """Build a problem. The competition has one instance of each."""
    import ioh

    problem = ioh.problem.CEC2013.create(IOH_OFFSET + int(name[1:]), 1, FUNCTIONS[name].dimension)
    return Problem(
        name,
        lambda x: -np.array(problem(x.T.tolist()) if x.size else []),
        np.column_stack([problem.bounds.lb, problem.bounds.ub]),
        -problem.optimum.y,
    )


def peak_ratio(problem: Problem, points: Iterable[Array]) -> float:
    """The share of the global optima that are among `points`, whose values are taken anew."""
    function = FUNCTIONS[problem.name]
    inside = [x for x in points if (problem.lower <= x).all() and (x <= problem.upper).all()]
    errors = np.array([problem(x) for x in inside]) - problem.minimum
    found = np.empty((0, problem.dimension))
    for index in errors.argsort()[: np.count_nonzero(errors <= ACCURACY)]:
        if (np.linalg.norm(found - inside[index], axis=1) > function.radius).all():
            found = np.vstack([found, inside[index]])
    return min(len(found) / function.optima, 1.0)
