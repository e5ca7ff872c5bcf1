"""The distinct local minima at which descents have converged."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from hcadapters.core.archive import Archive
from hcadapters.core.best import Best
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.space import Space

# The best this many are kept: more than anyone reads.
MAX_MINIMA = 100
# With many variables fewer are, so that they fill no more than 2 MB of a checkpoint.
MAX_NUMBERS = 100_000


def separation(x: Array, other: Array, radius: Array | float) -> float:
    """Return how far apart two minima are, in units of a `radius` for each variable."""
    return float(
        np.max(np.divide(abs(x - other), radius, where=x != other, out=np.zeros(len(x))), initial=0.0)
    )


def is_same_minimum(x: Array, other: Array, radius: Array | float) -> bool:
    """Whether no variable differs by more than its `radius`, which is as far as the search can resolve."""
    return separation(x, other, radius) <= 1


class Minima(Archive, name="minima"):
    """The minima, best first. Each has a value, a point, and the distances within which a point is it.

    Evaluations alone do not show where a descent converged, so the driver enters them.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.members: list[tuple[float, Array, Array]] = []

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        pass

    def nearest(self, x: Array) -> tuple[int, float]:
        """Return the index of the nearest minimum, and its distance: at most 1 if `x` is that minimum."""
        distances = [separation(x, point, radius) for _, point, radius in self.members]
        return (int(np.argmin(distances)), min(distances)) if distances else (-1, np.inf)

    def add(self, value: float, x: Array, radius: Array, twin: int | None = None) -> None:
        """Enter a minimum. Of it and its `twin`, which lies in the same basin, the better stays."""
        members = list(self.members)
        if twin is not None and members.pop(twin)[0] <= value:
            return
        members = [each for each in members if each[0] < value or not is_same_minimum(x, each[1], radius)]
        most = max(2, min(MAX_MINIMA, MAX_NUMBERS // len(x)))
        self.members = sorted([*members, (value, x, radius)], key=lambda member: member[0])[:most]

    def discard(self, x: Array) -> None:
        """Drop the minimum at `x`, from which a way down has turned up."""
        index, distance = self.nearest(x)
        if distance <= 1:
            self.members = self.members[:index] + self.members[index + 1 :]

    def listed(self, best: Best) -> list[OptimizeResult]:
        """Return the minima for a result. The one that is the best point has that point's last digits."""
        found = [OptimizeResult(x=x.copy(), fun=value) for value, x, _ in self.members]
        index, distance = self.nearest(best.x)
        if distance <= 1 and best.is_feasible:
            del found[index]
            found.insert(0, OptimizeResult(x=best.x.copy(), fun=best.fun))
        return found

    def export(self) -> dict[str, Any]:
        return {"members": self.members}

    def restore(self, stored: dict[str, Any]) -> None:
        self.members = stored["members"]
