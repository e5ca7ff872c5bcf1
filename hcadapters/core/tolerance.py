"""The default tolerance of each constraint, which follows its scale."""

from __future__ import annotations

from typing import Any

import numpy as np

from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.ranking import score
from hcadapters.core.space import Space

# Tight enough to pass for exact in a constraint of unit scale, and well above the rounding of an equality.
CONSTRAINT_TOL = 1e-8
# A constraint's size is at first this share of the lower quartile of its values at this many first points.
# Later points say little: some lie on the constraint, and some very far out.
FIRST_SHARE, FIRST_POINTS = 0.1, 25


def for_sizes(sizes: Array) -> Array:
    """Return the tolerances of constraints of these sizes."""
    return CONSTRAINT_TOL * np.minimum(sizes, 1.0)


class Tolerance(Archive, name="tolerance"):
    """`CONSTRAINT_TOL`, times a constraint's size if that is below 1.

    The size comes from the first points, and from the slopes at the best one. The tolerance only ever widens,
    so a point that once counted as feasible stays so. SQP widens it past `CONSTRAINT_TOL` for an equality
    that rounding alone breaks by more, and to about three standard deviations for an imprecise one.

    Attributes
    ----------
    values : ndarray
        One a constraint.
    first : ndarray
        The sizes of the constraint values at the first points.
    borderline : Evaluations or None
        The best point that only a tolerance below `CONSTRAINT_TOL` rules out. It may yet become the best.
    """

    def __init__(self, space: Space, count: int = 0) -> None:
        super().__init__(space)
        self.values = np.zeros(count)
        self.first = np.empty((0, count))
        self.borderline: Evaluations | None = None

    def allowing_for(self, constraints: Array) -> Array:
        """Return the tolerances once these rows of values are known."""
        if len(self.first) >= FIRST_POINTS:
            return self.values
        sizes = np.vstack([self.first, abs(constraints[:FIRST_POINTS])])
        sizes = np.sort(np.where(sizes > 0, sizes, np.inf), axis=0)
        quartiles = sizes[np.isfinite(sizes).sum(axis=0) // 4, np.arange(sizes.shape[1])]
        return np.maximum(self.values, for_sizes(FIRST_SHARE * np.where(quartiles < np.inf, quartiles, 0.0)))

    def widen(self, values: Array) -> None:
        self.values = np.maximum(self.values, values)

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        if evaluations.constraints is None:
            return
        if len(self.first) < FIRST_POINTS:
            self.first = np.vstack([self.first, abs(evaluations.constraints[:FIRST_POINTS])])
        if evaluations.values.ndim > 1 or self.values.min() >= CONSTRAINT_TOL:
            return
        loose = score(evaluations.values, evaluations.constraints, CONSTRAINT_TOL)
        loose = np.where((loose == evaluations.values) & (loose < evaluations.scores), loose, np.inf)
        row = int(loose.argmin())
        if loose[row] < (np.inf if self.borderline is None else self.borderline.values[0]):
            self.borderline = evaluations.take([row])

    def admit(self) -> Evaluations | None:
        """Return the borderline point with its new score, if the tolerances have come to allow it."""
        point = self.borderline
        if point is None or point.constraints is None or not (point.constraints <= self.values).all():
            return None
        self.borderline, point.scores = None, point.values
        return point

    def export(self) -> dict[str, Any]:
        return {
            "values": self.values,
            "first": self.first,
            "borderline": None if self.borderline is None else self.borderline.pack(),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.values, self.first = stored["values"], stored["first"]
        self.borderline = stored["borderline"] and Evaluations(**stored["borderline"])
