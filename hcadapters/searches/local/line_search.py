"""A search along a descent direction, by parabolas, with no further gradients."""

from __future__ import annotations

import bisect
import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search

MAX_TRIALS = 12
# Where points are evaluated side by side, this many steps are tried at once.
LADDER = 3
# Trials after the first decrease.
MAX_REFINEMENTS = 6
# One step grows at most this much: further where a parabola says where to go than where none does.
GUIDED_GROWTH, BLIND_GROWTH = 10.0, 3.0


def vertex(a: float, b: float, c: float, fa: float, fb: float, fc: float) -> float:
    """Return the minimiser of the parabola through three points with a < b < c; infinity if it has none."""
    if not a < b < c:
        return math.inf
    left, right = (fb - fa) / (b - a), (fc - fb) / (c - b)
    if not 0 < right - left < math.inf:
        return math.inf
    return (a + b) / 2 - left / (right - left) * (c - a) / 2


class LineSearch(Search):
    """Minimises along x + t * direction, projected onto the box, starting at t = 1.

    `slope` is the derivative at t = 0, and `length` the size of the move to t = 1. The first move is at most
    `reach`. It gives up below a move of `least`, and is content once the minimum seems to lie
    within the share `accuracy` of its best step.
    """

    def __init__(
        self,
        context: Context,
        x: Array,
        score: float,
        direction: Array,
        slope: float,
        least: float,
        accuracy: float,
        reach: float,
        length: float,
    ) -> None:
        super().__init__(context, x, score)
        self.origin, self.direction, self.slope = x, direction, slope
        self.length, self.longest = length, 1 / float(abs(direction).max())  # that step crosses the box
        self.least, self.accuracy = least, accuracy
        self.steps, self.values = [0.0], [score]
        self.step = 0.0  # of the best point
        self.gradient: Array | None = None  # at the best point, where the user gives one
        self.rounds = self.refinements = 0
        self._aim(min(1.0, reach / length, self.longest))

    def _aim(self, step: float) -> None:
        count = max(self.context.min_batch, min(self.context.workers, LADDER))
        if count == 1:
            self.trials = [step]
        else:  # idle workers try a ladder of steps: close together at the step, wider apart further out
            rungs = np.arange(count) - count // 2
            spread = np.sign(rungs) * abs(rungs) ** 1.7 * min(0.25, 5 / count**1.7)
            self.trials = (step * np.exp(spread)).tolist()

    def propose(self) -> Proposal:
        trials, direction = self.trials, self.direction
        moves = trials[0] * direction[None] if len(trials) == 1 else np.outer(trials, direction)
        return Proposal(self.context.box.clip(self.origin + moves), wants_gradient=True)

    def update(self, evaluations: Evaluations) -> None:
        for row, (step, value) in enumerate(zip(self.trials, evaluations.scores.tolist(), strict=True)):
            at = bisect.bisect(self.steps, step)
            self.steps.insert(at, step)
            self.values.insert(at, value)
            if value < self.score:
                self.x, self.score, self.step = evaluations.points[row], value, step
                self.gradient = evaluations.gradient_at(row)
        self.rounds += 1
        following = self._refine() if self.step else self._backtrack()
        if following is None or self.rounds >= MAX_TRIALS:
            self.done = True
        else:
            self._aim(following)

    def _slope_vertex(self) -> float:
        step = self.steps[1]
        bend = self.values[1] - self.values[0] - self.slope * step
        return -self.slope * step / bend * step / 2 if bend > 0 else math.inf

    def _backtrack(self) -> float | None:
        shortest = self.steps[1]
        if shortest * self.length < self.least:
            return None
        if self.values[1] == math.inf:
            return shortest / 4
        return min(max(self._slope_vertex(), shortest / 10), shortest / (2 if self.rounds < 3 else 10))

    def _refine(self) -> float | None:
        steps, values, best = self.steps, self.values, self.step
        i = steps.index(best)
        self.refinements += 1
        if i == len(steps) - 1:
            step = self._slope_vertex() if i == 1 else vertex(*steps[-3:], *values[-3:])
            step = best * BLIND_GROWTH if step == math.inf else min(step, best * GUIDED_GROWTH)
            step = min(step, max(best, self.longest))
        elif len(self.trials) > 1:
            return None
        else:
            step = self._slope_vertex() if i == 1 else math.inf
            if step >= steps[i + 1]:
                step = vertex(*steps[i - 1 : i + 2], *values[i - 1 : i + 2])
        if self.refinements > MAX_REFINEMENTS or not self.accuracy * best < abs(step - best) < math.inf:
            return None
        return step
