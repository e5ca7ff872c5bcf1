"""Probabilities for the options of choices and bits, which move towards those of the better samples.

This is population-based incremental learning (Baluja, 1994). No sample is trusted alone, so noise averages
out over the generations.
"""

from __future__ import annotations

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.saveable import Saveable

# The options of the starting point begin with this much extra probability.
HEAD_START = 0.2
# Even a settled sample has about this many variables drawn anew, so that no option is lost for good.
REDRAWN = 0.5


class Frequencies(Saveable):
    """The options of all the variables in `columns`, in one flat array."""

    def __init__(self, box: Box, columns: Array, x: Array) -> None:
        self.lower, self.levels = box.lower[columns], box.levels[columns].astype(np.intp)
        self.firsts = self.levels.cumsum() - self.levels
        self.uniform = np.repeat(1 / self.levels, self.levels)
        self.chances = (1 - HEAD_START) * self.uniform
        self.chances[self._slots(x[columns])] += HEAD_START

    def _slots(self, points: Array) -> Array:
        return self.firsts + np.clip(
            ((points - self.lower) * self.levels).astype(np.intp), 0, self.levels - 1
        )

    def _places(self, slots: Array) -> Array:
        return self.lower + (np.clip(slots - self.firsts, 0, self.levels - 1) + 0.5) / self.levels

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        n = len(self.levels)
        chances = self.chances + (self.uniform - self.chances) * (REDRAWN / (n + 1))
        return self._places(chances.cumsum().searchsorted(np.arange(n) + rng.random((count, n))))

    def mode(self) -> Array:
        """Return each variable's likeliest option."""
        owners = np.repeat(np.arange(len(self.levels)), self.levels)
        return self._places(np.lexsort((-self.chances, owners))[self.firsts])

    def learn(self, points: Array, weights: Array, rate: float) -> None:
        """Move by `rate` towards the options of rows, whose weights add up to 1."""
        shares = np.bincount(
            self._slots(points).ravel(), np.repeat(weights, len(self.levels)), len(self.chances)
        )
        self.chances = self.chances + rate * (shares - self.chances)
