"""Valleys that are far narrower than they are long, as that of a frequency and a phase on clock times.

In sin(w t + p) with t near 1.7e9, the columns of w and p agree to many digits. Differences along the axes
lose what tells them apart, and a trust region that suits either is far too short along the valley. So both
are stretched along the directions of least effect.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.fit import NEARLY_DEPENDENT
from hcadapters.core.search import Context
from hcadapters.searches.fitting.jacobian import Jacobian
from hcadapters.searches.fitting.steps import row_norms, triangle

# Valleys are looked for only if some variable is linear over less than this share of its size.
NARROW = 0.01
# A difference along a valley changes the residuals by this share of what one along an axis does.
VALLEY_CHANGE = 0.03
# One round lengthens it by at most this factor, since the valley's direction is itself uncertain.
MAX_LENGTHENING = 1e3
# Another follows if the valley has proved this many times flatter,
FLATTER = 3.0
# up to this many in all.
MAX_ROUNDS = 3


def stretching(matrix: Array) -> Array | None:
    """Return the map that gives each valley of a Jacobian an ordinary effect, or None if it has none."""
    lengths = np.linalg.norm(matrix, axis=0)
    if len(matrix) < len(lengths) or not lengths.all():
        return None
    _, values, directions = np.linalg.svd(matrix / lengths, full_matrices=False)
    if values[-1] >= NEARLY_DEPENDENT:
        return None
    factors = np.where(values < NEARLY_DEPENDENT, 1 / np.maximum(values, MAX_LENGTHENING**-MAX_ROUNDS), 1.0)
    return (directions.T * factors) @ directions * (lengths / lengths[:, None])


class ValleyJacobian(Jacobian):
    """Takes differences along the axes, and then corrects them by longer ones along each valley.

    Attributes
    ----------
    mixes, moves : ndarray
        The valleys under way: each as a mix of the columns at unit length, and as a step.
    factors, amounts : ndarray
        How many times longer than a step along an axis each of those is, and how much of its mix it makes.
    """

    def __init__(
        self, context: Context, x: Array, outputs: Array | None, columns: Array, steps: Array, central: bool
    ) -> None:
        super().__init__(context, x, outputs, columns, steps, central)
        self.mixes = self.moves = np.empty((0, len(columns)))
        self.flattest, self.rounds = FLATTER * NEARLY_DEPENDENT, 0
        self.factors = self.amounts = np.empty(0)

    def propose(self) -> Proposal:
        return Proposal(self._ends()) if len(self.moves) else super().propose()

    def _ends(self) -> Array:
        moves = np.vstack([self.moves, -self.moves]) if self.central else self.moves
        points = np.tile(self.x, (len(moves), 1))
        points[:, self.columns] += moves
        return points

    def update(self, evaluations: Evaluations) -> None:
        if len(self.moves):
            self._correct(self.read(evaluations))
        else:
            super().update(evaluations)
        if not len(self.waiting) and self.changes.size:
            self._plan()
            self.done = not len(self.moves)

    def _correct(self, rows: Array) -> None:
        if not np.isfinite(rows).all():
            self.rounds = MAX_ROUNDS
            return
        count, lengths = len(self.moves), row_norms(self.changes)
        measured = (rows[:count] - rows[count:]) / 2 if self.central else rows - self.outputs
        errors = (measured - self.moves / self.steps @ self.changes) / self.amounts[:, None]
        self.changes += (self.mixes * lengths).T @ errors
        self.lengthening = float(self.factors.min())

    def _plan(self) -> None:
        box, lengths, self.moves = self.context.box, row_norms(self.changes), self.moves[:0]
        if self.rounds >= MAX_ROUNDS or not 0 < lengths.min() <= lengths.max() < np.inf:
            return
        factor = triangle(self.changes[:-1], self.changes[-1]) / lengths
        _, values, mixes = np.linalg.svd(factor, full_matrices=False)
        if not values[-1] < self.flattest / FLATTER:
            return
        is_valley, self.flattest, self.rounds = values < NEARLY_DEPENDENT, float(values[-1]), self.rounds + 1
        self.mixes = mixes[is_valley]
        self.factors = np.minimum(VALLEY_CHANGE / values[is_valley], MAX_LENGTHENING * self.lengthening)
        self.amounts = self.factors / row_norms(self.mixes / lengths)
        self.moves = self.mixes * self.amounts[:, None] * (self.steps / lengths)
        ends = self._ends()
        if ((ends < box.lower) | (ends > box.upper)).any():
            self.moves = self.moves[:0]
