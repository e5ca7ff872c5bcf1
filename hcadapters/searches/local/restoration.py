"""A feasible point close to a given one, found from the constraints alone, so that noise does not disturb it.

It is Broyden's method: each evaluation takes the shortest step that the linearised constraints allow, and
then corrects their Jacobian along that step. A `Repair` is given its first Jacobian, as by a model. A
`Restoration` takes one by differences, and another whenever a repair stalls.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.differences import broyden_update
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.projection import have_opposites, project
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.differences import OutputDifferences, forward_steps
from hcadapters.searches.local.subproblems import relaxed

# Superlinear steps take an equality from 1e-2 to rounding in about half as many.
MAX_REPAIR_STEPS = 10
# A step aims inside by this share of the violation, so that one mostly does for an inequality.
OVERSHOOT = 0.2
# With a Jacobian by differences it need only end inside, and not a rounding error outside.
FINE_OVERSHOOT = 1e-3
# A point that is nearly feasible needs no more than this many Jacobians, and this many steps besides.
MAX_JACOBIANS, MAX_STEPS = 3, 15


def restoration_cost(context: Context) -> int:
    """Return the most evaluations that a restoration takes."""
    return MAX_JACOBIANS * len(context.box.continuous) + MAX_STEPS if context.constrained else 0


class Repair(Saveable):
    """One point on its way, with the Jacobian of the constraints in `columns` by the continuous variables.

    No step aims further inside a constraint than its entry in `bands`.
    """

    def __init__(self, context: Context, point: Array, jacobian: Array, columns: Array, bands: Array) -> None:
        self.context, self.point, self.jacobian = context, point, jacobian
        self.columns, self.bands = columns, bands
        self.step = self.limits = np.empty(0)
        self.steps, self.violation = 0, math.inf

    def advance(self, constraints: Array, overshoot: float = OVERSHOOT) -> bool:
        """Take the constraint values at `point`, and move it. Return whether that is worth evaluating."""
        box, free = self.context.box, self.context.box.continuous
        limits = (constraints - self.context.constraint_tol)[self.columns]
        violation = float(np.maximum(limits, 0.0).sum())
        # The first step may go astray, since it is the one that corrects a model's Jacobian.
        most = self.violation if self.steps > 1 else math.inf
        if self.steps == MAX_REPAIR_STEPS or not 0 < violation < most:
            return False
        if self.steps:
            self.jacobian = broyden_update(self.jacobian, self.step, limits - self.limits)
        rows, room = self.jacobian, -limits - np.minimum(overshoot * np.maximum(limits, 0.0), self.bands)
        walls = (box.lower - self.point)[free], (box.upper - self.point)[free]
        solution = relaxed(lambda room: project(np.zeros(len(free)), rows, room, *walls), rows, room)
        if solution is None:
            return False
        point = self.point.copy()
        point[free] += solution[0]
        self.step = (box.clip(point) - self.point)[free]
        self.point, self.limits, self.violation, self.steps = point, limits, violation, self.steps + 1
        return bool(self.step.dot(self.step) > 0)


class Restoration(Search):
    """Evaluates `x`, and goes on until it has a feasible point. `x` is then that, or the least infeasible."""

    def __init__(self, context: Context, x: Array) -> None:
        super().__init__(context, x, math.inf)
        self.used = 0
        self.differences: OutputDifferences | None = None
        self.repair: Repair | None = None

    def propose(self) -> Proposal:
        if self.differences:
            return self.differences.propose()
        return Proposal((self.repair.point if self.repair else self.x)[None])

    def update(self, evaluations: Evaluations) -> None:
        context, columns = self.context, self.context.box.continuous
        self.used += len(evaluations)
        if self.differences:
            self.differences.update(evaluations)
            if self.differences.done:
                self._begin_repair(self.differences)
            return
        self.keep_best(evaluations.points, evaluations.scores)
        point, outputs = evaluations.points[0], evaluations.outputs()[0]
        left = restoration_cost(context) - self.used
        self.done = not (is_infeasible(float(evaluations.scores[0])) and len(columns) and left > 0)
        if self.done or (self.repair and self._advance(self.repair, outputs)):
            return
        self.done = left <= len(columns)
        steps = forward_steps(context, point, columns)
        self.differences = OutputDifferences(context, point, outputs, columns, steps)

    def _begin_repair(self, differences: OutputDifferences) -> None:
        assert differences.outputs is not None
        jacobian, limits = differences.slopes()[1:], differences.outputs[1:]
        is_equality = have_opposites(np.column_stack([jacobian, limits]))
        bands, rows = np.where(is_equality, 0.0, np.inf), np.flatnonzero(np.isfinite(limits))
        self.repair = Repair(self.context, differences.x, jacobian[rows], rows, bands[rows])
        self.differences, self.done = None, not self._advance(self.repair, differences.outputs)

    def _advance(self, repair: Repair, outputs: Array) -> bool:
        # Aim at half the tolerance, so that rounding leaves the point feasible.
        return repair.advance(outputs[1:] + self.context.constraint_tol / 2, FINE_OVERSHOOT)
