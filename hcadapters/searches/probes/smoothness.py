"""A test for noise and steps that spends no evaluation on a near-duplicate.

It reads the `noise_level` of a line whose spacing is wide enough for each point to be a trial worth having.
A shorter line follows only where the fit on the last one explains nearly all, so the spacing never falls
below the scale at which values still tell points apart.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.differences import inward_direction, noise_level
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search

# The points' places are uneven, or a stepped function's values could rise by the same steps each time.
PLACES = np.cumsum(np.sqrt([1.0, 1.7, 1.1, 1.5, 1.3, 1.9, 1.2, 1.6]))
# The fit leaves two degrees of freedom, so noise passes for a hundred times less once in ten thousand tests.
DEGREE = 5
# The spacing in sides. The first is a little more than the gap that the model keeps.
SPACING, LEAST_SPACING = 0.01, 0.001
# What is left must be below these shares of the objective's spread, and of its range along the line.
OF_SPREAD, OF_RANGE = 1e-6, 1e-4
# A shorter line follows only while what is left is below this share of the range.
EXPLAINED = 1e-2
# Its spacing is this many times smaller.
SHRINKAGE = 3
# What is left must then fall to this share, as a truncation error does and noise does not.
FALL = 0.05


class SmoothnessTest(Search):
    """Each proposal is a line of points from `x` towards the middle of the box."""

    def __init__(self, context: Context, x: Array, score: float, spread: float) -> None:
        super().__init__(context, x, score)
        self.spread, self.spacing, self.left, self.passed = spread, SPACING, np.inf, False

    def propose(self) -> Proposal:
        box = self.context.box
        step = inward_direction(box, self.x, box.continuous, self.context.rng)
        return Proposal(self.x + PLACES[:, None] * (step * self.spacing / abs(step).max()))

    def update(self, evaluations: Evaluations) -> None:
        if not np.isfinite(evaluations.values).all():
            self.done = True
            return
        left, span = noise_level(PLACES, evaluations.values, DEGREE), np.ptp(evaluations.values)
        self.passed = bool(left < min(OF_SPREAD * self.spread, OF_RANGE * span))
        is_falling = left < min(EXPLAINED * span, FALL * self.left)
        self.spacing, self.left = self.spacing / SHRINKAGE, left
        self.done = self.passed or not is_falling or self.spacing < LEAST_SPACING
