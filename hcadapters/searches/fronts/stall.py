"""Tells when a front has stopped improving, which ends a run that has no budget."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core import pareto
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context
from hcadapters.searches.fronts.leaders import Leaders

# A stretch lasts at least this many evaluations plus so many a variable, which lets every arm have a run.
STRETCH_BASE, STRETCH_PER_VARIABLE = 600, 150
# It also lasts this share of the run before it, so that a long run is not ended by a short lull.
STRETCH_SHARE = 0.5
# The front has stalled if it moved by less than this share of its range, times (objectives - 1)². Filling it
# in never ends, and gains the more the more objectives there are.
LEAST_MOVE, MOST_MOVE = 3e-4, 0.01
# Without a feasible point, a stretch must remove this share of the violation.
VIOLATION_GAIN = 0.01
RAYS = 2048


class Stall(Saveable):
    """Compares the leaders at the end of each stretch with those at its start."""

    def __init__(self, context: Context, leaders: Leaders) -> None:
        self.context, self.leaders = context, leaders
        self.values, self.score = leaders.values, math.inf
        self.start = self.proposed = 0

    def check(self, count: int, score: float) -> bool:
        """Count proposed points. Return whether they end a stretch in which the front stood still."""
        context, leaders = self.context, self.leaders
        self.proposed += count
        least = STRETCH_BASE + STRETCH_PER_VARIABLE * context.box.dimension
        if self.proposed - self.start < max(least, STRETCH_SHARE * self.start):
            return False
        before, earlier = self.values, self.score
        self.values, self.score, self.start = leaders.values, score, self.proposed
        if not len(before):
            return not len(leaders) and score >= (1 - VIOLATION_GAIN) * earlier
        old, new = (
            pareto.ray_lengths(pareto.REFERENCE - leaders.scaled(values), RAYS).max(axis=0)
            for values in (before, leaders.values)
        )
        return float(np.mean(new - old)) < min(LEAST_MOVE * (context.objectives - 1) ** 2, MOST_MOVE)
