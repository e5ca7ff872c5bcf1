"""The first look: a spread of points, and two tests of what kind of function this is."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.search import Context, Outcomes
from hcadapters.methods.auto.strategy import BOWL, CLASHING, ROUGH, Strategy

# Enough points that the best is off any pole or plateau, for the price of about two gradients.
SAMPLE_RANGE = (10, 40)
# Once there is a point to start from, a survey pays only if this many gradients are left.
WORTHWHILE = 15
SWAPS, BLENDS = 2, 6
# In a bowl, a blend loses to at most this many samples in d, or this share of them. Averaging gains with
# the dimension: at 20-D a blend in a rippled bowl beats every sample, and on other ground nine in ten.
BOWL_LOSSES = (0.8, 0.02)
# Where points clash, a blend loses to more than this share of the samples.
CLASHING_LOSSES = 0.7
# Sums that agree to this share of their terms' differences are equal but for rounding.
ADDITIVE = 1e-7


def latin_hypercube(box: Box, count: int, rng: np.random.Generator) -> Array:
    strata = rng.random((count, box.dimension)).argsort(axis=0)
    return box.lower + (strata + rng.random(strata.shape)) / count


class Survey(Strategy):
    """Samples the box, then blends the better points, and swaps variables between the best two.

    If f is one broad bowl, however rippled, blends beat the samples. If f is a sum of one-variable terms,
    a swap leaves the sum of the two values as it was.
    """

    @classmethod
    def suits(cls, context: Context) -> bool:
        """With hardly a budget left, what it could learn would come too late."""
        return not context.spent or context.remaining > WORTHWHILE * (context.box.dimension + 2)

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.points, self.scores = np.empty(0), np.empty(0)
        self.is_additive = False

    def propose(self) -> Array:
        context, box = self.context, self.context.box
        if not len(self.scores):
            count = min(int(np.clip(2 * box.dimension, *SAMPLE_RANGE)), context.piece)
            return latin_hypercube(box, context.whole_batches(count), context.rng)
        better = self.points[: (len(self.points) + 1) // 2]
        weights = np.log(len(better) + 0.5) - np.log(np.arange(1, len(better) + 1))
        weights = weights * context.rng.exponential(size=(BLENDS, len(better)))
        means = weights @ better / weights.sum(axis=1, keepdims=True)
        means = np.where(box.categorical, self.points[0], means)
        swapped = context.rng.random((SWAPS, box.dimension)).argsort(axis=1) < box.dimension / 2
        first, second = self.points[:2]
        return np.vstack([means, np.where(swapped, first, second), np.where(swapped, second, first)])

    def update(self, outcomes: Outcomes) -> None:
        self.keep_best(outcomes.points, outcomes.scores)
        if not len(self.scores):
            if self.score < math.inf or self.rival < math.inf:
                order = outcomes.scores.argsort(kind="stable")
                self.points, self.scores = outcomes.points[order], outcomes.scores[order]
            return
        beaten = np.mean(self.scores < outcomes.scores[:BLENDS, None])
        is_bowl = beaten <= max(BOWL_LOSSES[0] / self.context.box.dimension, BOWL_LOSSES[1])
        self.ground = BOWL if is_bowl else CLASHING if beaten > CLASHING_LOSSES else ROUGH
        swaps = outcomes.scores[BLENDS:].reshape(2, SWAPS)
        mismatch = abs(swaps.sum(axis=0) - self.scores[:2].sum()).max()
        self.is_additive = bool(mismatch < ADDITIVE * abs(swaps - self.scores[0]).max() < math.inf)
        self.points = self.scores = np.empty(0)
        self.done = True
