"""A population that steps by differences between its members, and learns which steps pay.

This is HOS+'s default idea in the form of L-SHADE (Tanabe and Fukunaga, 2014). It needs no single shape
to fit the landscape, which suits rugged problems whose variables differ in kind.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.search import Outcomes
from hcadapters.methods.auto.strategy import Strategy
from hcadapters.methods.auto.survey import latin_hypercube

# The first run is planned to last this many evaluations a variable, and each later one this much longer.
FIRST_LENGTH, GROWTH = 400, 2.0
# A run starts with this many times the root of its length in members, and ends with the least.
MEMBERS_A_ROOT, MEMBERS_RANGE = 0.7, (8, 500)
# Members are drawn towards one of this best share.
ELITE = 0.15
# How many settings that paid are remembered.
MEMORY = 5
# A run gives up when this many times its range of values would not reach the best.
OPTIMISM = 100.0


class Population(Strategy):
    """A run's population shrinks as it uses up its planned length, or what the budget still allows it."""

    HASTE: ClassVar[float] = 2.5

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        context = self.context
        length = FIRST_LENGTH * context.box.dimension * GROWTH ** min(self.runs - 1, 10)
        # If no longer run could follow, this one takes all that is left.
        self.length = math.inf if self.allowance < (1 + GROWTH) * length else length
        wanted = min(
            MEMBERS_A_ROOT * math.sqrt(min(self.length, self.allowance)), MEMBERS_RANGE[1], context.piece
        )
        self.first_size = context.whole_batches(max(MEMBERS_RANGE[0], int(wanted)))
        self.members = self.archive = np.empty((0, context.box.dimension))
        self.scores = np.empty(0)
        self.memory = np.tile([0.5, 0.8], (MEMORY, 1))  # a step factor and a crossover rate that paid
        self.settings = np.empty((0, 2))
        self.used = self.generation = 0

    def propose(self) -> Array:
        box, rng, members = self.context.box, self.context.rng, self.members
        count = len(members)
        if not count:
            return latin_hypercube(box, self.first_size, rng)
        uniform = rng.random((6, count))
        factors, rates = self.memory[(uniform[0] * MEMORY).astype(np.intp)].T
        lowest = np.arctan(-factors / 0.1)  # a Cauchy distribution, cut off at zero
        factors = np.minimum(factors + 0.1 * np.tan(lowest + uniform[1] * (np.pi / 2 - lowest)), 1.0)
        rates = np.minimum(np.maximum(rates + 0.1 * rng.standard_normal(count), 0.0), 1.0)
        self.settings = np.column_stack([factors, rates])
        pool = np.concatenate([members, self.archive])
        sizes = np.array([[max(2, ELITE * count)], [count], [len(pool)], [box.dimension]])
        elite, first, second, forced = (uniform[2:] * sizes).astype(np.intp)
        moved = members + factors[:, None] * (members[elite] - members + members[first] - pool[second])
        if len(box.categories):
            box.redraw(moved, members[first], 0.2, rng)
        crossed = rng.random(members.shape) < rates[:, None]
        crossed[np.arange(count), forced] = True
        return box.bounce(np.where(crossed, moved, members), members)

    def update(self, outcomes: Outcomes) -> None:
        points, scores = outcomes.points, outcomes.scores
        self.keep_best(points, scores)
        self.used += len(scores)
        if len(self.members):
            better = (scores < self.scores).nonzero()[0]
            if len(better):
                self._remember(self.settings[better], self.scores[better] - scores[better])
                self.archive = np.concatenate([self.members[better], self.archive])[: len(scores)]
            taken = scores <= self.scores
            points = np.where(taken[:, None], points, self.members)
            scores = np.where(taken, scores, self.scores)
        self.allowance -= len(scores)
        left = max(0.0, 1 - self.used / max(1.0, min(self.length, self.used + self.allowance)))
        size = self.context.whole_batches(
            round(MEMBERS_RANGE[0] + left * (self.first_size - MEMBERS_RANGE[0]))
        )
        order = scores.argsort(kind="stable")[:size]
        self.members, self.scores = points[order], scores[order]
        if self.runs > 1:  # the first run is judged only by its end, since it trails until then
            self.keep_pace(float(self.scores[len(self.scores) // 2]), len(outcomes.scores))
        extent = float(self.scores[-1]) - self.score
        self.done = self.used >= self.length or extent <= 1000 * EPSILON * abs(self.score) < math.inf
        self.done |= OPTIMISM * extent < self.score - self.rival

    def _remember(self, settings: Array, gains: Array) -> None:
        weights = np.minimum(gains, 1e300)
        weights = weights / weights.max()
        # Lehmer's mean favours the larger settings.
        means = weights.dot(settings * settings) / (weights.dot(settings) + 1e-300)
        slot = self.generation % (MEMORY - 1)  # the last slot keeps its bold first setting
        self.memory[slot] = (self.memory[slot] + means) / 2
        self.generation += 1
