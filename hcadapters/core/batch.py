"""One batch of points, from the method's proposal until the last value is in."""

from __future__ import annotations

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.part import Part
from hcadapters.core.record import Record, score
from hcadapters.core.search import Outcomes

OPEN, TOLD, MISSING = 0, 1, 2


class Batch(Part):
    """Rows to hand out in order, and what has come back. Row i has the ticket `first` + i.

    Attributes
    ----------
    proposal : ndarray or None
        What the method proposed, in working units.
    points : ndarray
        What to evaluate, in the user's variables: `own` rows of the proposal (those not in the cache),
        then extra ones.
    overtaken : int
        How many later points were told while this batch was open.
    """

    def __init__(self, proposal: Array | None, points: Array, own: int, first: int, gradient: bool) -> None:
        self.proposal, self.points, self.own, self.first = proposal, points, own, first
        self.wants_gradient = gradient
        self.size = self.unsettled = len(points)
        self.handed = self.overtaken = 0
        self.states = np.zeros(self.size, np.int8)
        self.values = np.empty(0)  # made by the first `settle`: a batch that is told whole needs none
        self.constraints: Array | None = None
        self.gradients: dict[int, Array] = {}

    def rows_out(self) -> Array:
        """Return the rows that were handed out and have not come back."""
        return np.flatnonzero(self.states[: self.handed] == OPEN)

    def settle(self, row: int, state: int, value: float = np.nan, constraints: Array | None = None) -> None:
        if not len(self.values):
            self.values = np.full(self.size, np.nan)
        self.states[row], self.values[row] = state, value
        self.unsettled -= 1
        if constraints is not None:
            self.constraints = self.constraint_table(len(constraints))
            self.constraints[row] = constraints

    def constraint_table(self, width: int) -> Array:
        """Return the constraint values so far, NaN where there are none."""
        return np.full((self.size, width), np.nan) if self.constraints is None else self.constraints

    def enter_told(self, record: Record, width: int | None, tolerance: float) -> None:
        """Enter the rows that were told into `record`, in the batch's order."""
        rows = np.flatnonzero(self.states == TOLD)
        if not len(rows):
            return
        values = self.values[rows]
        constraints = self.constraint_table(width)[rows] if width else None
        gradients = {i: self.gradients[row] for i, row in enumerate(rows.tolist()) if row in self.gradients}
        with np.errstate(all="ignore"):
            record.absorb(
                self.points[rows], values, score(values, constraints, tolerance), constraints, gradients
            )

    def outcomes(
        self, proposal: Array, scores: Array, constraints: Array | None, missing: Array | None, box: Box
    ) -> Outcomes:
        """Return what the method needs to hear: the results of its own rows, in working units."""
        own, values, gradients = self.own, self.values, None
        if self.wants_gradient:
            rows = sorted(row for row in self.gradients if row < own)
            gradients = {row: box.gradient(self.points[row], self.gradients[row]) for row in rows}
        if own < self.size:
            values, scores = values[:own], scores[:own]
            constraints = None if constraints is None else constraints[:own]
            missing = None if missing is None else missing[:own]
        return Outcomes(proposal, scores, values, constraints, gradients, missing)
