"""Some of the variables as a problem of their own, while the others stay as they are."""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.search import Context, View


class Subspace(View):
    """A context whose box holds only `columns` of the whole one, in the same working units.

    Its searches see no residuals, since those change with the other variables.

    Attributes
    ----------
    base : ndarray
        A point of the whole box, which gives the other variables their values.
    spent : int
        The evaluations of this part alone.
    """

    is_part = True
    has_residuals = False
    minima = None

    def __init__(self, whole: Context, columns: Array) -> None:
        self.columns, self.base, self.spent = np.unique(columns), whole.box.lower, 0
        super().__init__(whole, whole.box.part(self.columns))

    @property
    def piece(self) -> int:
        return self.whole.piece

    def lift(self, points: Array) -> Array:
        """Return rows of the part as rows of the whole box."""
        rows = np.empty((len(points), len(self.base)))
        rows[:] = self.base
        rows[:, self.columns] = points
        return rows

    def restrict(self, evaluations: Evaluations, offset: float) -> Evaluations:
        """Return evaluations of whole rows as a search of the part sees them: with `offset` taken off."""
        part, scores = evaluations.at(evaluations.points[:, self.columns]), evaluations.scores - offset
        part.values, part.scores, part.residuals = scores, scores, None
        if evaluations.gradients:
            found = ((row, evaluations.gradient_at(row)) for row in evaluations.gradients)
            part.gradients = {row: each[self.columns] for row, each in found if each is not None}
        if part.inactive is not None:
            part.inactive = part.inactive[:, self.columns]
        return part
