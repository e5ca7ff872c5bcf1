"""Descents that start outside the best basin: from a random point, by magnitude, or in a random plane."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arms.descent import Local
from hcadapters.searches.local.choice import uses_sqp
from hcadapters.searches.local.quasi_newton import QuasiNewton

# A few tries cost little beside one gradient, and keep the start off poles.
MAX_TRIES = 8
# A plane is sampled this often.
PLANE_TRIES = 12
# It is searched down to this step: the polish does the rest.
PLANE_TOL = 1e-3
# Each draw by magnitude reaches down by a number of decades in this range.
DECADE_RANGE = (2, 12)


class Restart(Local):
    """Descends from a random point, for as long as it may yet beat the best."""

    NAME: ClassVar[str] = "restart"

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score, self.is_sampling = math.inf, True

    def count_tries(self) -> int:
        return self.context.whole_batches(min(1 + self.context.box.dimension // 4, MAX_TRIES))

    def tries(self) -> Array:
        """Return the points of which the best starts the descent."""
        return self.context.box.sample(self.count_tries(), self.context.rng)

    def propose(self) -> Proposal:
        return Proposal(self.tries()) if self.is_sampling else super().propose()

    def update(self, evaluations: Evaluations) -> None:
        if self.is_sampling:
            self.is_sampling = False
            self.keep_best(evaluations.points, evaluations.scores)
            self.descend()
        else:
            if uses_sqp(self.context):  # its iterates are infeasible, so their scores do not show its pace
                self.search.rival = self.incumbent
            super().update(evaluations)
            self.done |= self.is_futile()


class Magnitudes(Restart):
    """Descends from a point whose variables are drawn by magnitude, where a box spans many decades."""

    NAME: ClassVar[str] = "magnitudes"

    def suits(self) -> bool:
        return len(self.context.box.spanning_decades()) > 0

    def tries(self) -> Array:
        box, rng = self.context.box, self.context.rng
        columns, points = box.spanning_decades(), box.sample(self.context.whole_batches(MAX_TRIES), rng)
        low, high = box.lower[columns], box.upper[columns]
        nearest = np.maximum(np.maximum(low, -high), 10.0 ** -rng.uniform(*DECADE_RANGE))
        points[:, columns] *= nearest ** rng.random((len(points), len(columns)))
        return box.clip(points)

    def descend(self, units: Array | None = None) -> None:
        box = self.context.box
        units, columns = box.typical.copy(), box.spanning_decades()
        units[columns] = np.clip(10 * abs(self.x[columns]), 1e-100, 1.0)
        super().descend(units)


class Planes(Restart):
    """Redraws two or three variables of the best point and descends in those alone, as plane search does.

    It takes neighbours, since people list together what belongs together, such as a point's coordinates.
    """

    NAME: ClassVar[str] = "planes"
    POLISHES: ClassVar[bool] = False

    def suits(self) -> bool:
        return len(self.context.box.continuous) > 3

    def tries(self) -> Array:
        box, rng = self.context.box, self.context.rng
        width = int(rng.integers(2, 4))
        first = width * int(rng.integers(math.ceil(len(box.continuous) / width)))
        self.columns = box.continuous[first : first + width]
        points = np.tile(self.x, (self.context.whole_batches(PLANE_TRIES), 1))
        points[:, self.columns] = box.lower[self.columns] + rng.random((len(points), len(self.columns)))
        return points

    def descend(self, units: Array | None = None) -> None:
        if uses_sqp(self.context):  # constraints tie the variables together
            super().descend()
        else:
            self.follow(QuasiNewton(self.context, self.x, self.score, PLANE_TOL, False, self.columns))
