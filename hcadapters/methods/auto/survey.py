"""The first look: a spread of points, and a test of whether the variables interact."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.search import Outcomes
from hcadapters.methods.auto.strategy import Strategy

# Enough points that the best is off any pole or plateau, for the price of about two gradients.
SAMPLE_RANGE = (10, 40)
SWAPS = 2
# Sums that agree to this share of their terms' differences are equal but for rounding.
ADDITIVE = 1e-7


def latin_hypercube(box: Box, count: int, rng: np.random.Generator) -> Array:
    strata = rng.random((count, box.dimension)).argsort(axis=0)
    return box.lower + (strata + rng.random(strata.shape)) / count


class Survey(Strategy):
    """Samples the box, then tries the mean of the better points, and swaps variables between the best two.

    If f is a sum of one-variable terms, a swap leaves the sum of the two values as it was.
    """

    def start(self, x: Array, score: float, allowance: float) -> None:
        super().start(x, score, allowance)
        self.points, self.scores = np.empty(0), np.empty(0)
        self.additive = False

    def propose(self) -> Array:
        context, box = self.context, self.context.box
        if not len(self.scores):
            count = min(int(np.clip(2 * box.dimension, *SAMPLE_RANGE)), context.piece)
            return latin_hypercube(box, context.whole_batches(count), context.rng)
        better = self.points[: (len(self.points) + 1) // 2]
        weights = np.log(len(better) + 0.5) - np.log(np.arange(1, len(better) + 1))
        mean = np.where(box.categorical, self.points[0], weights @ better / weights.sum())
        swapped = context.rng.random((SWAPS, box.dimension)).argsort(axis=1) < box.dimension / 2
        first, second = self.points[:2]
        return np.vstack([mean, np.where(swapped, first, second), np.where(swapped, second, first)])

    def update(self, outcomes: Outcomes) -> None:
        self.keep_best(outcomes.points, outcomes.scores)
        if not len(self.scores):
            if self.score < math.inf or self.rival < math.inf:
                order = outcomes.scores.argsort(kind="stable")
                self.points, self.scores = outcomes.points[order], outcomes.scores[order]
            return
        swaps = outcomes.scores[1:].reshape(2, SWAPS)
        mismatch = abs(swaps.sum(axis=0) - self.scores[:2].sum()).max()
        self.additive = bool(mismatch < ADDITIVE * abs(swaps - self.scores[0]).max() < math.inf)
        self.points = self.scores = np.empty(0)
        self.done = True
