"""The Pareto front of a run with several objectives."""

from __future__ import annotations

from typing import Any

import numpy as np

from hcadapters.core import pareto
from hcadapters.core.archive import Archive
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.ranking import FAILED
from hcadapters.core.space import Space

# More points than a plot can show. On a smooth front of two objectives they miss under 0.05% of the volume.
MAX_POINTS = 1000
# With very many variables it holds fewer: 16 MB of them, and never under this many.
MAX_NUMBERS, LEAST_POINTS = 2**21, 50
# New points wait until they are this many times the front's size: one large merge costs less than many small.
WAIT = 3


class FrontArchive(Archive, name="front"):
    """The feasible points that no other dominates, thinned to `size` by least loss of hypervolume.

    Of points with equal values, the first stays. Reading the front merges the points that wait into a copy.

    Attributes
    ----------
    blocks : tuple of ndarray
        The front and then the waiting rows. A row is a point, its values, and its largest constraint value.
    stand_in, violation : ndarray, float
        While no point is feasible: the row of the least infeasible one, if any, and its score.
    """

    def __init__(self, space: Space, objectives: int = 2) -> None:
        super().__init__(space)
        self.objectives = objectives
        self.size = int(np.clip(MAX_NUMBERS // space.dimension, LEAST_POINTS, MAX_POINTS))
        self.stand_in, self.violation = np.empty((0, space.dimension + objectives + 1)), FAILED
        self.blocks: tuple[Array, ...] = (self.stand_in,)
        self.waiting = 0

    def absorb(self, evaluations: Evaluations, before: int) -> None:
        scores, constraints = evaluations.scores, evaluations.constraints
        largest = np.zeros(len(scores)) if constraints is None else constraints.max(axis=1, initial=0.0)
        rows = np.concatenate([evaluations.points, evaluations.values, largest[:, None]], axis=1)
        if self.violation > 0 and scores[least := scores.argmin()] < self.violation:
            self.stand_in, self.violation = rows[[least]], float(scores[least])
        rows = rows[scores == 0]
        # Merging at an exact count makes the front independent of how the rows were grouped.
        while len(rows):
            room = max(WAIT * self.size - self.waiting, 1)
            block, rows = rows[:room], rows[room:]
            self.blocks, self.waiting = (*self.blocks, block), self.waiting + len(block)
            if self.waiting >= WAIT * self.size:
                self.blocks, self.waiting = (self._merged(),), 0

    def _merged(self) -> Array:
        rows = np.concatenate(self.blocks)
        values = np.clip(rows[:, self.space.dimension : -1], -pareto.LARGEST, pareto.LARGEST)
        front = pareto.nondominated(values)
        with np.errstate(all="ignore"):
            return rows[front[pareto.thin(values[front], self.size)]]

    def front(self) -> tuple[Array, Array]:
        """Return the points and their values, sorted by the first objective."""
        rows = self._merged()
        return rows[:, : self.space.dimension], rows[:, self.space.dimension : -1]

    def describe(self) -> dict[str, Any]:
        rows, dimension = self.stand_in if self.violation else self._merged(), self.space.dimension
        fields = {"x": rows[:, :dimension].copy(), "fun": rows[:, dimension:-1].copy()}
        fields["history"] = np.empty((0, 2))  # there is no best value to follow
        return {**fields, "maxcv": float(rows[:, -1].max())} if rows[:, -1].any() else fields

    def export(self) -> dict[str, Any]:
        return {
            "objectives": self.objectives,
            "rows": np.concatenate(self.blocks),
            "waiting": self.waiting,
            "stand_in": self.stand_in,
            "violation": self.violation,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.objectives, self.waiting = stored["objectives"], stored["waiting"]
        self.blocks = (stored["rows"],)
        self.stand_in, self.violation = stored["stand_in"], stored["violation"]
