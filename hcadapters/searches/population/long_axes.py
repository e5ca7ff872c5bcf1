"""A shape for CMA-ES in many variables: a sphere that is stretched along a few axes.

It takes the rank-one update of the covariance, and keeps the longest axes of the result. So it follows a
narrow valley in any direction, at a cost in proportion to the dimension.

Source: Y. Akimoto and N. Hansen, "Projection-Based Restricted Covariance Matrix Adaptation for High
Dimension", GECCO 2016.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# Each further axis slows the learning of all.
AXES = 8
# No axis is longer than this, where the others would drown in its rounding.
MAX_LENGTH = 1e7


class LongAxes(Saveable):
    """`directions` are orthonormal rows, and `lengths` the deviations along them. Across them it is 1."""

    def __init__(self, dimension: int) -> None:
        self.directions, self.lengths = np.empty((0, dimension)), np.empty(0)

    def stretch(self, rows: Array, power: int = 1) -> Array:
        """Multiply by the covariance's symmetric root, or with a `power` of -1 by its inverse."""
        return rows + (rows.dot(self.directions.T) * (self.lengths**power - 1)).dot(self.directions)

    def learn(self, path: Array, rate: float, expected: float) -> None:
        """Stretch along a path, and shrink the axes by the `expected` share of the variance that it adds."""
        along = self.directions.dot(path)
        across = path - along.dot(self.directions)
        across -= self.directions.dot(across).dot(self.directions)  # again, to remove the first's rounding
        if not (distance := float(np.linalg.norm(across))):
            return
        along, variances = np.append(along, distance), np.append(self.lengths**2, 1.0)
        variances[:-1] *= 1 - rate * expected
        values, vectors = np.linalg.eigh(np.diag(variances) + rate * np.outer(along, along))
        self.directions = vectors[:, -AXES:].T.dot(np.vstack([self.directions, across / distance]))
        self.lengths = np.sqrt(values[-AXES:].clip(1.0, MAX_LENGTH**2))
