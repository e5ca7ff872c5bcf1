"""The order of points: feasible ones by value, then infeasible ones by violation, then failures.

One float, the *score*, holds all three. It is the value itself where a point is feasible, so searches may
do arithmetic on it. With several objectives all feasible points score 0. An infeasible point scores
by its violation even if it has no value, so constraints guide the search where the objective cannot.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array

FAILED = math.inf
# An infeasible point scores its violation times this, which keeps every digit of the violation.
INFEASIBLE = 1e200
VIOLATION_RANGE = (1e-40, 1e40)
# Under constraints, values above this score by their logarithm.
MAX_EXACT = 1e150
# So no feasible score reaches this, which lies far below every infeasible one.
MAX_FEASIBLE = 1e153


def score(values: Array, constraints: Array | None, tolerance: float | Array) -> Array:
    """Return the scores of rows. Plain, finite values are returned themselves, uncopied."""
    if values.ndim > 1:
        values = np.where(np.isfinite(values).all(axis=1), 0.0, FAILED)
        if constraints is None:
            return values
    if constraints is None:
        return values if math.isfinite(values.dot(values)) else np.where(values < np.inf, values, FAILED)
    excess = np.maximum(constraints - tolerance, 0.0).sum(axis=1)
    infeasible = INFEASIBLE * np.clip(excess, *VIOLATION_RANGE)
    feasible = np.where(values > MAX_EXACT, MAX_EXACT * (1 + np.log(values / MAX_EXACT)), values)
    scores = np.where(excess > 0, infeasible, feasible)
    return np.where(((excess > 0) | (values < np.inf)) & ~np.isnan(excess), scores, FAILED)


def is_infeasible(score: float) -> bool:
    """Whether a score of a run with constraints belongs to a point that breaks them."""
    return MAX_FEASIBLE < score < FAILED
