"""A feasible point close to a given one, found from the constraints alone, so that noise does not disturb it.

It is the chord method: Newton's steps of least length onto the constraints that have been broken, with one
Jacobian by differences for as long as that keeps cutting the violation.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.differences import FORWARD_STEP, Differences, usable_steps

# A point that is nearly feasible needs no more than this many Jacobians, and this many steps besides.
MAX_JACOBIANS, MAX_STEPS = 3, 15
# A Jacobian is taken anew after a step that leaves more than this share of the violation.
SLOW = 0.2
# Steps go this much too far, so that they end inside an inequality and not a rounding error outside it.
OVERSHOOT = 1.001


def restoration_cost(context: Context) -> int:
    """Return the most evaluations that a restoration takes."""
    return MAX_JACOBIANS * len(context.box.continuous) + MAX_STEPS if context.constrained else 0


class Restoration(Search):
    """Evaluates `x`, and goes on until it has a feasible point. `x` is then that, or the least infeasible.

    Attributes
    ----------
    point, outputs
        The last point, and its value and constraint values; None until it is evaluated.
    broken : ndarray of bool
        The constraints that any point so far has broken.
    """

    def __init__(self, context: Context, x: Array) -> None:
        super().__init__(context, x, math.inf)
        self.point, self.used = x, 0
        self.outputs: Array | None = None
        self.broken, self.jacobian = np.zeros(1, bool), np.empty(0)
        self.differences: Differences | None = None

    def propose(self) -> Proposal:
        return self.differences.propose() if self.differences else Proposal(self.point[None])

    def update(self, evaluations: Evaluations) -> None:
        context, columns = self.context, self.context.box.continuous
        self.used += len(evaluations)
        if self.differences:
            self.differences.update(evaluations)
            if self.differences.done:
                self.jacobian, self.differences = self.differences.derivatives()[0][1:], None
                self._step()
            return
        score, is_first = float(evaluations.scores[0]), self.outputs is None
        is_slow = is_first or score > SLOW * self.score
        self.keep_best(evaluations.points, evaluations.scores)
        self.point, self.outputs = evaluations.points[0], evaluations.outputs()[0]
        cost = 1 + len(columns) * is_slow
        self.done = not (is_infeasible(score) and len(columns)) or self.used + cost > restoration_cost(
            context
        )
        if self.done:
            return
        if is_slow:
            steps = usable_steps(
                context, self.point, columns, FORWARD_STEP * context.box.scale(self.point)[columns]
            )
            self.differences = Differences(context, self.point, score, columns, steps, base=self.outputs)
        else:
            self._step()

    def _step(self) -> None:
        assert self.outputs is not None
        box, limits = self.context.box, self.outputs[1:]
        self.broken = self.broken | (limits > 0)
        free, point = np.ones(len(box.continuous), bool), self.point
        for _ in range(2):  # the second time, without the variables that the first took out of the box
            point = self.point.copy()
            step = np.linalg.lstsq(
                self.jacobian[self.broken] * free, np.nan_to_num(limits[self.broken]), None
            )[0]
            point[box.continuous] -= OVERSHOOT * step
            free &= ((box.lower <= point) & (point <= box.upper))[box.continuous]
            if free.all():
                break
        self.point = box.clip(point)
