"""A local descent for a sum of one-variable terms, when the evaluations are too few to explore each axis.

In a sum, what is known along one axis stays true while the others move. So each axis keeps its own samples,
and every evaluation goes to the axis whose minimum is known least well. A step is Brent's (1973): to the
vertex of the parabola through the three lowest samples if that lies between the best one's neighbours, and
otherwise a golden section of the wider side.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search

GOLDEN_SECTION = (3 - math.sqrt(5)) / 2
# An axis is finished once its lowest samples agree to this many roundings of the value.
ROUNDINGS = 100
# After this many steps in a row without a gain, a golden section comes before the next parabola.
MAX_MISSES = 2


class AxisDescent(Search):
    """Descends from an evaluated point of a wholly continuous space, down to steps of `tol`.

    Attributes
    ----------
    samples : list of list of (float, float)
        For each axis, the lowest first: a sample's height above the axis's best, and its place.
    possible_gains : ndarray
        For each axis, how much may yet be gained on it; 0 once it is finished.
    """

    def __init__(self, context: Context, x: Array, score: float, tol: float) -> None:
        super().__init__(context, x, score)
        self.tol = tol
        self.samples = [[(0.0, place)] for place in x.tolist()]
        self.possible_gains, self.misses = np.full(len(x), math.inf), [0] * len(x)
        self.axis = 0

    def propose(self) -> Proposal:
        self.axis = axis = int(self.possible_gains.argmax())
        point = self.x.copy()
        point[axis] = self._next_place(axis)
        return Proposal(point[None])

    def _next_place(self, axis: int) -> float:
        box, samples = self.context.box, self.samples[axis]
        best, places = samples[0][1], [place for _, place in samples]
        low = max((place for place in places if place < best), default=float(box.lower[axis]))
        high = min((place for place in places if place > best), default=float(box.upper[axis]))
        if len(samples) >= 3 and self.misses[axis] < MAX_MISSES:
            (first, a), (second, b) = samples[1:3]
            slope = first / (a - best)
            bend = (second / (b - best) - slope) / (b - a)
            vertex = (best + a - slope / bend) / 2 if 0 < bend < math.inf else math.copysign(math.inf, -slope)
            vertex = min(max(vertex, low), high)
            if vertex not in places:
                return vertex
        return best + GOLDEN_SECTION * ((high if high - best > best - low else low) - best)

    def update(self, evaluations: Evaluations) -> None:
        axis, box = self.axis, self.context.box
        place, rise = float(evaluations.points[0, axis]), float(evaluations.scores[0]) - self.score
        is_known = any(place == known for _, known in self.samples[axis])
        self.keep_best(evaluations.points, evaluations.scores)
        self.misses[axis] = 0 if rise < 0 or self.misses[axis] >= MAX_MISSES else self.misses[axis] + 1
        fall = min(rise, 0.0)
        samples = [(height - fall, at) for height, at in [*self.samples[axis], (rise, place)]]
        self.samples[axis] = samples = sorted(samples, key=lambda sample: sample[0])
        if len(samples) > 3 or is_known:
            height, near = samples[1]
            is_close = abs(near - samples[0][1]) < self.tol * box.unit[axis]
            is_level = height <= ROUNDINGS * EPSILON * abs(self.score)
            # On a wall there is nothing left to gain once the parabola leads beyond it.
            is_walled = samples[0][1] in (box.lower[axis], box.upper[axis]) and self.misses[axis] > 0
            self.possible_gains[axis] = 0.0 if is_known or is_close or is_level or is_walled else height
        self.done = not self.possible_gains.any()
