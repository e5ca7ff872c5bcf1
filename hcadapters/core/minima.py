"""The distinct local minima at which descents have converged."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from hcadapters.core.archive import Archive
from hcadapters.core.best import Best
from hcadapters.core.checks import Array
from hcadapters.core.space import Space

# Unless the user asks for a number, the best this many are kept: more than anyone reads.
USUAL_MINIMA = 100
# With many variables fewer are, so that they fill no more than 2 MB of a checkpoint.
USUAL_NUMBERS = 100_000
# Each new one is compared with all the others, which past this number would cost more than finding it.
MOST_MINIMA = 10_000


def separation(x: Array, others: Array, radius: Array | float) -> Any:
    """Return how far a minimum is from another, or from rows of them, in units of each `radius`."""
    offsets = abs(others - x)
    return np.divide(offsets, radius, where=offsets > 0, out=offsets).max(axis=-1, initial=0.0)


def is_same_minimum(x: Array, other: Array, radius: Array | float) -> bool:
    """Whether no variable differs by more than its `radius`, which is as far as the search can resolve."""
    return bool(separation(x, other, radius) <= 1)


class Minima(Archive, name="minima"):
    """At most `size` minima, best first. Each has a value, a point, and radii within which a point is it.

    Evaluations alone do not show where a descent converged, so the driver enters them.
    """

    def __init__(self, space: Space, size: int | None = None) -> None:
        super().__init__(space)
        self.size = size or max(2, min(USUAL_MINIMA, USUAL_NUMBERS // space.dimension))
        self.values = np.empty(0)
        self.points = self.radii = np.empty((0, space.dimension))

    def nearest(self, x: Array) -> tuple[int, float]:
        """Return the index of the nearest minimum, and its distance: at most 1 if `x` is that minimum."""
        distances = separation(x, self.points, self.radii)
        return (int(distances.argmin()), float(distances.min())) if len(distances) else (-1, np.inf)

    def admits(self, value: float) -> bool:
        """Whether a new minimum of this value would be kept."""
        return len(self.values) < self.size or bool(value < self.values[-1])

    def add(self, value: float, x: Array, radius: Array, twin: int | None = None) -> None:
        """Enter a minimum. Of it and its `twin`, which lies in the same basin, the better stays."""
        if twin is not None and self.values[twin] <= value:
            return
        stays = (self.values < value) | (separation(x, self.points, radius) > 1)
        rows = np.flatnonzero(stays & (np.arange(len(stays)) != twin))
        rows = np.insert(rows, self.values[rows].searchsorted(value, "right"), len(stays))[: self.size]
        self.values = np.append(self.values, value)[rows]
        self.points, self.radii = np.vstack([self.points, x])[rows], np.vstack([self.radii, radius])[rows]

    def discard(self, x: Array) -> None:
        """Drop the minimum at `x`, from which a way down has turned up."""
        index, distance = self.nearest(x)
        if distance <= 1:
            columns = self.values, self.points, self.radii
            self.values, self.points, self.radii = (np.delete(each, index, axis=0) for each in columns)

    def listed(self, best: Best) -> list[OptimizeResult]:
        """Return the minima for a result. The one that is the best point has that point's last digits."""
        found = [
            OptimizeResult(x=x.copy(), fun=value)
            for value, x in zip(self.values.tolist(), self.points, strict=True)
        ]
        index, distance = self.nearest(best.x)
        if distance <= 1 and best.is_feasible:
            del found[index]
            found.insert(0, OptimizeResult(x=best.x.copy(), fun=best.fun))
        return found

    def export(self) -> dict[str, Any]:
        return {
            "size": self.size,
            "members": list(zip(self.values.tolist(), self.points, self.radii, strict=True)),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.size = stored.get("size", self.size)
        if stored["members"]:
            self.values, self.points, self.radii = map(np.array, zip(*stored["members"], strict=True))
