"""Descents that start outside the best basin: from a random point, by magnitude, or in a random plane."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.methods.auto.descent import Local
from hcadapters.searches.local.choice import local_search, uses_sqp
from hcadapters.searches.local.quasi_newton import QuasiNewton

# A descent gives up when this many times its gain over the last few iterations would not reach the best.
OPTIMISM, RECENT_ITERATIONS = 5.0, 3
# A few tries cost little beside one gradient, and keep the start off poles.
MAX_TRIES = 8
# A plane is sampled this often, and searched down to this step: the polish does the rest.
PLANE_TRIES, PLANE_TOL = 12, 1e-3
# A range spans many decades if its ends differ by this ratio, or it is this wide and holds zero.
WIDE_RATIO = 1e4
# Each draw by magnitude reaches down by a number of decades in this range.
DECADES = (2, 12)


class Restart(Local):
    """Descends from a random point, for as long as it may yet beat the best."""

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.local = None

    def launch(self, count: int) -> Array:
        """Return the points of which the best starts the descent."""
        return self.context.box.sample(count, self.context.rng)

    def search(self) -> Search:
        return local_search(self.context, self.x, self.score, self.tol)

    def propose(self) -> Proposal:
        if self.local:
            return super().propose()
        return Proposal(
            self.launch(self.context.whole_batches(min(1 + self.context.box.dimension // 4, MAX_TRIES)))
        )

    def update(self, evaluations: Evaluations) -> None:
        if self.local is None:
            self.keep_best(evaluations.points, evaluations.scores)
            self.follow(self.search())
            return
        super().update(evaluations)
        if isinstance(self.local, QuasiNewton) and self.score > self.incumbent:
            recent = self.trail[-1 - RECENT_ITERATIONS :]
            gain = recent[0] - self.score if len(recent) > RECENT_ITERATIONS else math.inf
            self.done |= OPTIMISM * gain < self.score - self.incumbent or self.local.stalls > 0


class Magnitudes(Restart):
    """Descends from a point whose variables are drawn by magnitude, where a box spans many decades."""

    @classmethod
    def suits(cls, context: Context) -> bool:
        return len(_spanning_decades(context.box)) > 0

    def launch(self, count: int) -> Array:
        box, rng = self.context.box, self.context.rng
        columns, points = _spanning_decades(box), box.sample(self.context.whole_batches(MAX_TRIES), rng)
        low, high = box.lower[columns], box.upper[columns]
        nearest = np.maximum(np.maximum(low, -high), 10.0 ** -rng.uniform(*DECADES))
        points[:, columns] *= nearest ** rng.random((len(points), len(columns)))
        return box.clip(points)

    def search(self) -> Search:
        box = self.context.box
        units, columns = box.typical.copy(), _spanning_decades(box)
        units[columns] = np.clip(10 * abs(self.x[columns]), 1e-100, 1.0)
        return local_search(self.context, self.x, self.score, self.tol, units=units)


def _spanning_decades(box: Box) -> Array:
    """Return the variables that reach nearly down to zero from one side, or far out on both."""
    nearest = np.maximum(box.lower, -box.upper)
    is_wide = np.where(nearest >= 0, nearest < 1 / WIDE_RATIO, box.side * box.unit > WIDE_RATIO)
    return np.flatnonzero(box.has_size & is_wide)


class Planes(Restart):
    """Redraws two or three variables of the best point and descends in those alone, as plane search does.

    It takes neighbours, since people list together what belongs together, such as a point's coordinates.
    """

    POLISHES: ClassVar[bool] = False

    @classmethod
    def suits(cls, context: Context) -> bool:
        return len(context.box.continuous) > 3

    def launch(self, count: int) -> Array:
        box, rng = self.context.box, self.context.rng
        width = int(rng.integers(2, 4))
        first = width * int(rng.integers(math.ceil(len(box.continuous) / width)))
        self.columns = box.continuous[first : first + width]
        points = np.tile(self.x, (self.context.whole_batches(PLANE_TRIES), 1))
        points[:, self.columns] = box.lower[self.columns] + rng.random((len(points), len(self.columns)))
        return points

    def search(self) -> Search:
        if uses_sqp(self.context):  # constraints tie the variables together
            return super().search()
        return QuasiNewton(self.context, self.x, self.score, PLANE_TOL, False, self.columns)
