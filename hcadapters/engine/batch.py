"""One batch of points, from the method's proposal until the last value is in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.saveable import Saveable

OPEN, TOLD, GIVEN_UP = 0, 1, 2


class Order(Saveable):
    """A proposal on its way to being evaluated.

    Attributes
    ----------
    points : ndarray
        All its rows in the user's variables, moved inside the known constraints.
    rows : ndarray or None
        Those to evaluate, if not all: the others were seen before, or could not be moved inside.
    violations : ndarray or None
        If any could not be, by how much each row fails.
    """

    rows: Array | None = None
    violations: Array | None = None

    def __init__(self, proposal: Proposal, points: Array) -> None:
        self.proposal, self.points = proposal, points


class Batch(Saveable):
    """Rows to hand out in order, and what has come back. Row i has the ticket `first` + i.

    Attributes
    ----------
    order : Order or None
        None for the user's starting points, and for a batch of spares.
    points : ndarray
        What to evaluate, in the user's variables: `own` rows for the order, then any spares.
    results : Evaluations or None
        None until something is told.
    overtaken : int
        How many later points were told while this batch was open.
    """

    def __init__(self, order: Order | None, points: Array, own: int, first: int) -> None:
        self.order, self.points, self.own, self.first = order, points, own, first
        self.size = self.unsettled = len(points)
        self.handed = self.overtaken = 0
        self.states = np.zeros(self.size, np.int8)
        self.results: Evaluations | None = None

    def rows_out(self) -> Array:
        """Return the rows that were handed out and have not come back."""
        return np.flatnonzero(self.states[: self.handed] == OPEN)

    def settle(self, rows: Sequence[int], evaluations: Evaluations) -> None:
        """Take the results of some rows."""
        if self.results is None:
            values = evaluations.values
            self.results = Evaluations.blank(self.points, values.shape[1] if values.ndim > 1 else 1)
        self.results.put(rows, evaluations)
        self.states[rows[0] if len(rows) == 1 else rows] = TOLD
        self.unsettled -= len(rows)

    def give_up(self, row: int) -> None:
        """Stop waiting for a row."""
        self.states[row] = GIVEN_UP
        self.unsettled -= 1
