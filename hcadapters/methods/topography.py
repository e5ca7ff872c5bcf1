"""The points of a sample that promise basins of their own (Törn and Viitanen's topographical method, 1992).

A point that is lower than all its nearest neighbours probably has such a basin.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.spatial import KDTree

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.space import Space


class FirstPoints(Archive, name="first points"):
    """The first `size` points of a run, with their scores."""

    def __init__(self, space: Space, size: int = 0) -> None:
        super().__init__(space)
        self.size = size
        self.points, self.scores = np.empty((0, space.dimension)), np.empty(0)

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        if (room := self.size - len(self.scores)) > 0:
            self.points = np.concatenate([self.points, evaluations.points[:room]])
            self.scores = np.concatenate([self.scores, evaluations.scores[:room]])

    def export(self) -> dict[str, Any]:
        return {"size": self.size, "points": self.points, "scores": self.scores}

    def restore(self, stored: dict[str, Any]) -> None:
        self.size, self.points, self.scores = stored["size"], stored["points"], stored["scores"]

    def lowest_among_neighbours(self, sides: Array, minima: list[OptimizeResult]) -> Array:
        """Return the points that are lower than their neighbours and not beside `minima`, best first."""
        points, rows = np.unique(self.points, axis=0, return_index=True)
        scores, sides = self.scores[rows], np.where(sides > 0, sides, 1.0)
        # One on each side in every variable, and one more since a sample is uneven.
        count = min(2 * len(sides) + 1, len(points) - 1)
        if count < 1:
            return points[:0]
        distances, neighbours = KDTree(points / sides).query(points / sides, range(2, count + 2), p=math.inf)
        around = scores[neighbours]
        # Ties count, as on the two sides of a symmetric basin, but not a plateau.
        is_lowest = (scores <= around.min(axis=1)) & (scores < around.max(axis=1))
        for each in minima:
            is_lowest &= (abs(points - each.x) / sides).max(axis=1) > distances[:, -1] / 2
        rows = scores.argsort(kind="stable")
        return points[rows[is_lowest[rows]]]
