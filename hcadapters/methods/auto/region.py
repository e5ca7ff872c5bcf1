"""A sampling region that moves, shrinks and learns its shape: the hypercube's idea, by CMA-ES."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.search import Context, Outcomes
from hcadapters.methods.auto.gaussian import Gaussian
from hcadapters.methods.auto.strategy import Strategy

# A wide run's first deviation, and the range of a narrow one's, in sides of the box.
WIDE_SIZE, NARROW_SIZES = 0.2, (0.003, 0.1)
# Mirrored at the walls, a larger deviation than this samples no differently.
MAX_DEVIATION = 0.4
# An integer's deviation stays above this many of its steps, so that it can still change.
INTEGER_DEVIATION = 0.2
# The first wide run has this many times the usual population, and each later one this many times more.
FIRST_FACTOR, GROWTH = 2.0, 2.0
MAX_POPULATION = 2000
# A run takes about this many generations, times the root of the dimension, to settle.
GENERATIONS = 40
# A run gives up when this many times its recent range of values would not reach the best.
OPTIMISM = 5.0


class Region(Strategy):
    """Restarts over the whole box with a growing population, which sees through ever more ruggedness."""

    def __init__(self, context: Context, tol: float) -> None:
        super().__init__(context)
        self.tol = tol * context.box.finest

    def setting(self, usual: int, allowance: float) -> tuple[Array, float, float]:
        """Return a run's mean, deviation and population."""
        box = self.context.box
        affordable = allowance / (GENERATIONS * math.sqrt(box.dimension))
        population = max(usual, min(usual * FIRST_FACTOR * GROWTH ** min(self.runs - 1, 20), affordable))
        # Later runs start part of the way to a random point: afresh, but not in a corner.
        mean = self.x if self.runs == 1 else box.sample(2, self.context.rng).mean(axis=0)
        return mean, WIDE_SIZE, population

    def start(self, x: Array, score: float, allowance: float) -> None:
        super().start(x, score, allowance)
        context, dimension = self.context, self.context.box.dimension
        mean, size, population = self.setting(4 + int(3 * math.log(dimension)), allowance)
        self.population = context.whole_batches(max(4, int(min(population, MAX_POPULATION, context.piece))))
        self.gaussian = Gaussian(mean, size, self.population)
        self.normals = np.empty(0)
        self.window = 5 + int(10 * dimension / self.population)
        self.lows: list[float] = []  # the best and the median score of the last generations
        self.medians: list[float] = []
        self.record, self.idle = math.inf, 0

    def _place(self, normals: Array, rng: np.random.Generator) -> Array:
        box = self.context.box
        points = box.reflect(self.gaussian.transform(normals))
        if len(box.categories):
            box.redraw(
                points, self.x, max(float(self.gaussian.deviations.min()), 0.1 / len(box.categories)), rng
            )
        return points

    def propose(self) -> Array:
        self.normals = self.context.rng.standard_normal((self.population, self.context.box.dimension))
        return self._place(self.normals, self.context.rng)

    def spares(self, count: int, rng: np.random.Generator) -> Array:
        return self._place(rng.standard_normal((count, self.context.box.dimension)), rng)

    def update(self, outcomes: Outcomes) -> None:
        box, gaussian, scores = self.context.box, self.gaussian, outcomes.scores
        self.keep_best(outcomes.points, scores)
        order = scores.argsort(kind="stable")
        gaussian.learn(self.normals[order])
        self.normals = np.empty(0)
        largest = gaussian.size * float(gaussian.scales.max())
        if largest > MAX_DEVIATION:
            gaussian.scales = np.minimum(gaussian.scales, MAX_DEVIATION / gaussian.size)
        if len(box.continuous) < box.dimension:
            floor = INTEGER_DEVIATION * box.grain * box.discrete / gaussian.size
            gaussian.scales = np.maximum(gaussian.scales, floor)
        self.lows.append(float(scores[order[0]]))
        self.medians.append(float(scores[order[len(order) // 2]]))
        self.done = not (largest > self.tol and 1e-100 < gaussian.size < 1e100) or self._is_spent()

    def _is_spent(self) -> bool:
        """Whether the values have stopped changing, or falling, or cannot reach the best."""
        if len(self.lows) < self.window:
            return False
        low, medians = min(self.lows), sorted(self.medians)
        del self.lows[0], self.medians[0]
        level = medians[len(medians) // 2]
        self.record, self.idle = (level, 0) if level < self.record else (self.record, self.idle + 1)
        extent = medians[-1] - low
        if low == math.inf or extent <= 1000 * EPSILON * abs(low):
            return True
        return OPTIMISM * extent < low - self.rival or self.idle > 30 + 3 * self.window


class Nearby(Region):
    """Restarts around the best point with a small population and a small, random size."""

    def setting(self, usual: int, allowance: float) -> tuple[Array, float, float]:
        size = math.exp(self.context.rng.uniform(*np.log(NARROW_SIZES)))
        return self.x, size, usual
