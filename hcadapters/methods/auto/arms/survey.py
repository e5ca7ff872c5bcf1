"""The first look: a spread of points, and two tests of what kind of function this is."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Arm, Landscape, Setup
from hcadapters.searches.probes.design import latin_hypercube

# Enough points that the best is off any pole or plateau, for the price of about two gradients.
SAMPLE_RANGE = (10, 40)
# Each point is first moved inside any linear constraints. That is slow with a large matrix, so the sample's
# size times the matrix's stays below this.
REGION_NUMBERS = 10**6
# Once there is a point to start from, a survey pays only if this many gradients are left.
WORTHWHILE = 15
# Two swaps seldom both pass by chance, and six blends average out where they land.
SWAPS, BLENDS = 2, 6
# In a funnel, a blend loses to a share of the samples below FUNNEL_LOSSES / d or FUNNEL_LOSS_SHARE. Averaging
# gains with the dimension: at 20-D a blend in a rippled funnel beats all samples, and elsewhere nine in ten.
FUNNEL_LOSSES, FUNNEL_LOSS_SHARE = 0.8, 0.02
# Between several funnels, a blend loses to more than this share of the samples.
MULTI_FUNNEL_LOSSES = 0.7
# Sums that agree to this share of their terms' differences are equal but for rounding.
ADDITIVE = 1e-7


class Survey(Arm):
    """Samples the box, then blends the better points, and swaps variables between the best two.

    If f is one broad funnel, however rippled, blends beat the samples. If f is a sum of one-variable terms,
    a swap leaves the sum of the two values as it was.
    """

    NAME: ClassVar[str] = "survey"

    def __init__(self, setup: Setup, finds_start: bool = False) -> None:
        """If it only `finds_start`, it stays out of a run that has one."""
        super().__init__(setup)
        self.is_needed = not (finds_start and setup.context.record.best.score < math.inf)

    def suits(self) -> bool:
        """With hardly a budget left, what it could learn would come too late."""
        context = self.context
        return self.is_needed and (
            not context.spent or context.remaining > WORTHWHILE * (context.box.dimension + 2)
        )

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.points, self.scores = np.empty(0), np.empty(0)

    def propose(self) -> Proposal:
        context, box = self.context, self.context.box
        if not len(self.scores):
            count = min(int(np.clip(2 * box.dimension, *SAMPLE_RANGE)), context.piece)
            if context.region is not None:
                count = min(count, max(SAMPLE_RANGE[0], REGION_NUMBERS // (context.region.rows.size or 1)))
            return Proposal(latin_hypercube(box, context.whole_batches(count), context.rng))
        better = self.points[: (len(self.points) + 1) // 2]
        weights = np.log(len(better) + 0.5) - np.log(np.arange(1, len(better) + 1))
        weights = weights * context.rng.exponential(size=(BLENDS, len(better)))
        means = weights @ better / weights.sum(axis=1, keepdims=True)
        means = np.where(box.categorical, self.points[0], means)
        swapped = context.rng.random((SWAPS, box.dimension)).argsort(axis=1) < box.dimension / 2
        first, second = self.points[:2]
        return Proposal(
            np.vstack([means, np.where(swapped, first, second), np.where(swapped, second, first)])
        )

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        if not len(self.scores):
            if self.score < math.inf or self.incumbent < math.inf:
                order = evaluations.scores.argsort(kind="stable")
                self.points, self.scores = evaluations.points[order], evaluations.scores[order]
            return
        beaten = np.mean(self.scores < evaluations.scores[:BLENDS, None])
        if beaten <= max(FUNNEL_LOSSES / self.context.box.dimension, FUNNEL_LOSS_SHARE):
            self.setup.landscape = Landscape.FUNNEL
        elif beaten > MULTI_FUNNEL_LOSSES:
            self.setup.landscape = Landscape.MULTI_FUNNEL
        else:
            self.setup.landscape = Landscape.RUGGED
        swaps = evaluations.scores[BLENDS:].reshape(2, SWAPS)
        mismatch = abs(swaps.sum(axis=0) - self.scores[:2].sum()).max()
        self.setup.is_additive = bool(mismatch < ADDITIVE * abs(swaps - self.scores[0]).max() < math.inf)
        self.points = self.scores = np.empty(0)
        self.done = True
