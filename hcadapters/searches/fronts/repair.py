"""Moves a promising but infeasible point onto its constraints, by Broyden's method.

Most of a constrained front lies on the constraints' boundary, so a step along it ends a little outside, and
with an equality always does. Each evaluation here takes the shortest step that the linearised constraints
allow, and then corrects their Jacobian along that step (Broyden, 1965).
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.local.subproblems import solve_qp

# Superlinear steps take an equality from 1e-2 to rounding in about half as many.
MAX_STEPS = 10
# A step aims inside by this share of the violation, so that one mostly does for an inequality.
OVERSHOOT = 0.2
# Where the linearised constraints conflict, ask for these shares of the way to feasibility in turn.
RELAXATIONS = (1.0, 0.3, 0.0)


def margins(limits: Array) -> Array:
    """Return how far inside each constraint it is safe to aim, given rows of their values less the tolerance.

    Two constraints with a constant sum are the sides of a band, and allow a third of its width.
    """
    spans = np.ptp(limits, axis=0)
    sums = limits[:8, :, None] + limits[:8, None, :]
    opposite = np.ptp(sums, axis=0) <= 1e-10 * np.minimum(spans[:, None], spans)
    return np.where(opposite, np.maximum(-sums[0], 0.0) / 3, np.inf).min(axis=1, initial=np.inf)


def nearest_feasible(
    hessian: Array, gradient: Array, jacobian: Array, room: Array, lower: Array, upper: Array
) -> Array:
    """Minimise a quadratic over bounded steps whose product with `jacobian` is at most `room`."""
    rows = np.concatenate([jacobian, np.eye(len(lower)), -np.eye(len(lower))])
    room = np.where(jacobian.any(axis=1), room, 1.0)
    for share in RELAXATIONS:
        solution = solve_qp(
            hessian, gradient, rows, np.concatenate([np.maximum(room, share * room), upper, -lower])
        )
        if solution and np.isfinite(solution[0]).all():
            return solution[0]
    return np.zeros(len(lower))


class Repair(Saveable):
    """One point on its way, with the Jacobian of the constraints in `columns` by the continuous variables."""

    def __init__(self, context: Context, point: Array, jacobian: Array, columns: Array, bands: Array) -> None:
        self.context, self.point, self.jacobian = context, point, jacobian
        self.columns, self.bands = columns, bands
        self.step = self.limits = np.empty(0)
        self.steps, self.violation = 0, math.inf

    def advance(self, constraints: Array) -> bool:
        """Take the constraint values at `point`, and move it. Return whether that is worth evaluating."""
        box, free = self.context.box, self.context.box.continuous
        limits = (constraints - self.context.constraint_tol)[self.columns]
        if self.steps:
            surprise = limits - self.limits - self.jacobian.dot(self.step)
            self.jacobian = self.jacobian + np.outer(surprise, self.step / self.step.dot(self.step))
        violation = float(np.maximum(limits, 0.0).sum())
        # The first step may go astray, since it is the one that corrects the model's Jacobian.
        if self.steps == MAX_STEPS or not 0 < violation < (self.violation if self.steps > 1 else math.inf):
            return False
        room = -limits - np.minimum(OVERSHOOT * np.maximum(limits, 0.0), self.bands)
        walls = (box.lower - self.point)[free], (box.upper - self.point)[free]
        step = nearest_feasible(np.eye(len(free)), np.zeros(len(free)), self.jacobian, room, *walls)
        point = self.point.copy()
        point[free] += step
        self.step = (box.clip(point) - self.point)[free]
        self.point, self.limits, self.violation, self.steps = point, limits, violation, self.steps + 1
        return bool(self.step.dot(self.step) > 0)
