"""Some of the variables as a problem of their own, while the others stay as they are."""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.search import Context, View

# A point that lies this near, in sides, has only been rounded on its way through the user's units.
ROUNDING = 1e-12


class Subspace(View):
    """A context whose box holds only `columns` of the whole one, in the same working units.

    Attributes
    ----------
    base : ndarray
        A point of the whole box, which gives the other variables their values.
    """

    is_part = True

    def __init__(self, whole: Context, columns: Array) -> None:
        self.columns, self.base = np.unique(columns), whole.box.lower + 0.5
        super().__init__(whole, whole.box.part(self.columns, self.base))

    def move(self, base: Array) -> Array:
        """Give the other variables the values of a whole point, and return that point's own part."""
        self.base, self.box = base, self.whole.box.part(self.columns, base)
        return base[self.columns]

    def lift(self, points: Array) -> Array:
        """Return rows of the part as rows of the whole box."""
        rows = np.tile(self.base, (len(points), 1))
        rows[:, self.columns] = points
        return rows

    def holds(self, points: Array) -> Array:
        """Return which rows of the whole box differ from `base` only in the part."""
        box = self.whole.box
        differs = abs(box.snap(points) - box.snap(self.base[None])) > ROUNDING
        differs[:, self.columns] = False
        return np.count_nonzero(differs, axis=1) == 0

    def restrict(self, evaluations: Evaluations) -> Evaluations:
        """Return evaluations of whole rows as a search of the part sees them."""
        part = evaluations.at(evaluations.points[:, self.columns])
        if part.gradients:
            part.gradients = {row: each[..., self.columns] for row, each in part.gradients.items()}
        if part.inactive is not None:
            part.inactive = part.inactive[:, self.columns]
        return part
