"""A quadratic regression that outliers do not move: iteratively reweighted least squares.

Each round weighs a point by Cauchy's function of its last residual, in units of the median residual. The
first round judges by the distance from the median value, so that no outlier ever has a say.

Source: P. W. Holland and R. E. Welsch, "Robust regression using iteratively reweighted least-squares", 1977.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable
from hcadapters.searches.population.cma_distribution import CmaDistribution

# Past this many terms the products of different variables are left out, and past it again there is no fit:
# the cost grows with the cube, and so many terms would need points from too long ago.
MAX_TERMS = 140
# A fit uses this many of the last points for each term, and the first is made from half as many.
POINTS_A_TERM = 4
# A point's error grows with this power of its distance from the distribution, as a cubic term's would.
DISTANCE_POWER = 3
ROUNDS = 4
# A residual of this many median residuals halves a point's weight: 95% efficiency on normal errors.
HALF_WEIGHT = 3.5
RIDGE = 1e-10


def count_terms(dimension: int) -> int:
    """Return how many coefficients a fit has, or 0 if the variables are too many for one."""
    sizes = (dimension + 1) * (dimension + 2) // 2, 2 * dimension + 1
    return next((size for size in sizes if size <= MAX_TERMS), 0) if dimension else 0


def terms(points: Array) -> Array:
    """Return each row's monomials."""
    count, n = points.shape
    first, second = np.triu_indices(n) if count_terms(n) > 2 * n + 1 else np.diag_indices(n)
    return np.column_stack([np.ones(count), points, points[:, first] * points[:, second]])


def median(values: Array) -> float:
    """Return the upper median, at a tenth of the cost of numpy's."""
    return float(np.sort(values)[len(values) // 2])


def trust(residuals: Array, typical: float) -> Array:
    """Return a weight from 0 to 1 for each residual, given a typical one."""
    return 1 / (1 + (residuals / (HALF_WEIGHT * typical + 1e-300)) ** 2)


def robust_fit(design: Array, values: Array, precisions: Array) -> Array:
    """Return the coefficients of the columns of `design`. `precisions` are inverse standard deviations."""
    design, residuals = design * precisions[:, None], (values - median(values)) * precisions
    coefficients = np.zeros(design.shape[1])
    coefficients[0] = median(values)
    for _ in range(ROUNDS):
        weighted = design.T * trust(residuals, median(abs(residuals)))
        normal = weighted @ design
        normal += np.diag(RIDGE * normal.diagonal() + 1e-300)
        change = np.linalg.solve(normal, weighted @ residuals)
        coefficients, residuals = coefficients + change, residuals - design @ change
    return coefficients


class Regression(Saveable):
    """A quadratic through a search's last samples, in the frame of the distribution at the last `fit`."""

    def __init__(self, dimension: int) -> None:
        self.capacity = POINTS_A_TERM * count_terms(dimension)
        self.points, self.values = np.empty((0, dimension)), np.empty(0)
        self.centre = self.whitener = np.empty(0)
        self.coefficients: Array | None = None

    def fit(self, points: Array, values: Array, distribution: CmaDistribution) -> None:
        """Add a generation's finite values, and fit anew if there are enough."""
        if not self.capacity:
            return
        self.points = np.concatenate([self.points[-self.capacity :], points])
        self.values = np.concatenate([self.values[-self.capacity :], values])
        if 2 * len(self.values) < self.capacity:
            return
        root = distribution.inverse_root if distribution.correlated else np.eye(len(distribution.mean))
        self.centre, self.whitener = distribution.mean, root / distribution.deviations[:, None]
        whitened = (self.points - self.centre) @ self.whitener
        precisions = np.maximum(1.0, (whitened * whitened).mean(axis=1)) ** (-DISTANCE_POWER / 2)
        coefficients = robust_fit(terms(whitened), self.values, precisions)
        self.coefficients = coefficients if np.isfinite(coefficients).all() else None

    def predict(self, points: Array) -> Array:
        return terms((points - self.centre) @ self.whitener) @ self.coefficients
