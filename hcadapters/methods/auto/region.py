"""A sampling region that moves, shrinks and learns its shape: the hypercube's idea, by CMA-ES."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.search import Outcomes
from hcadapters.methods.auto.cloud import Cloud, usual_population
from hcadapters.methods.auto.strategy import BOWL, Strategy

# A wide run's first deviation, and the range of a narrow one's, in sides of the box.
WIDE_SIZE, NARROW_SIZES = 0.1, (0.003, 0.1)
# The first wide run has this many times the usual population, and each later one this many times more.
FIRST_FACTOR, GROWTH = 2.0, 2.0
# In a bowl, a known budget is better spent on one large run than on several small ones.
BOWL_FACTOR = 4.5
# A run takes about this many generations, times the root of the dimension, to settle.
GENERATIONS = 45


class Region(Strategy):
    """Restarts over the whole box with a growing population, which sees through ever more ruggedness."""

    HASTE: ClassVar[float] = 2.5

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.cloud = self.launch()

    def launch(self) -> Cloud:
        box = self.context.box
        factor = BOWL_FACTOR if self.ground == BOWL and self.allowance < math.inf else FIRST_FACTOR
        wanted = usual_population(box.dimension) * factor * GROWTH ** min(self.runs - 1, 20)
        affordable = self.allowance / (GENERATIONS * math.sqrt(box.dimension))
        # Later runs start between two random points: afresh, but not in a corner.
        mean = self.x if self.runs == 1 else box.sample(2, self.context.rng).mean(axis=0)
        return Cloud(self.context, mean, WIDE_SIZE, self.tol, min(wanted, affordable))

    def propose(self) -> Array:
        return self.cloud.propose()

    def update(self, outcomes: Outcomes) -> None:
        cloud = self.cloud
        cloud.update(outcomes)
        self.x, self.score, self.done = cloud.x, cloud.score, cloud.done or cloud.hope > self.rival
        self.keep_pace(cloud.medians[-1], len(outcomes.scores))


class Nearby(Region):
    """Restarts around the best point with a small population and a small, random size."""

    def launch(self) -> Cloud:
        size = math.exp(self.context.rng.uniform(*np.log(NARROW_SIZES)))
        return Cloud(self.context, self.x, size, self.tol)
