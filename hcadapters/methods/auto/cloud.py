"""One run of CMA-ES: its samples kept inside the box, and its stop rules."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.search import Context, Outcomes, Search
from hcadapters.methods.auto.gaussian import Gaussian

# Mirrored at the walls, a larger deviation than this samples no differently.
MAX_DEVIATION = 0.4
# An integer's deviation stays above this many of its steps, so that it can still change.
INTEGER_DEVIATION = 0.2
MAX_POPULATION = 2000
# A run is not expected to fall by more than this many times its recent range of values.
OPTIMISM = 5.0
# Equal values at a larger deviation than this are a plateau, not a minimum. On each new plateau a run swells
# by this factor and keeps its shape, which costs a fraction of a new run.
LEAST_PLATEAU, SWELLING = 1e-5, 30.0


class Cloud(Search):
    """Samples around `mean`, with at least the usual population, down to a deviation of `tol`.

    `hope` is the lowest score that the run seems able to reach.
    """

    def __init__(self, context: Context, mean: Array, size: float, tol: float, population: float = 0) -> None:
        super().__init__(context, mean, math.inf)
        dimension = context.box.dimension
        population = min(max(population, usual_population(dimension)), MAX_POPULATION, context.piece)
        self.population = context.whole_batches(max(4, int(population)))
        self.gaussian = Gaussian(mean, size, self.population)
        self.tol = tol * context.box.finest
        self.normals = np.empty(0)
        self.window = 5 + int(10 * dimension / self.population)
        self.lows: list[float] = []  # the best and the median score of the last generations
        self.medians: list[float] = []
        self.record, self.idle = math.inf, 0
        self.hope = -math.inf
        self.plateau = math.inf  # the last that it swelled from

    def propose(self) -> Array:
        box, rng = self.context.box, self.context.rng
        self.normals = rng.standard_normal((self.population, box.dimension))
        points = box.reflect(self.gaussian.transform(self.normals))
        if len(box.categories):
            chance = max(float(self.gaussian.deviations.min()), 0.1 / len(box.categories))
            box.redraw(points, self.x, chance, rng)
        return points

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
        is_flat = self.done and largest > LEAST_PLATEAU and self.medians[-1] == self.score
        if is_flat and self.score < self.plateau:
            gaussian.size *= min(SWELLING, MAX_DEVIATION / largest)
            self.plateau, self.done, self.hope = self.score, False, -math.inf
            self.lows, self.medians, self.record = self.lows[-1:], self.medians[-1:], math.inf

    def _is_spent(self) -> bool:
        """Whether the values have stopped changing, or falling."""
        if len(self.lows) < self.window:
            return False
        low, medians = min(self.lows), sorted(self.medians)
        del self.lows[0], self.medians[0]
        level = medians[len(medians) // 2]
        self.record, self.idle = (level, 0) if level < self.record else (self.record, self.idle + 1)
        extent = medians[-1] - low
        self.hope = low - OPTIMISM * extent
        return low == math.inf or extent <= 1000 * EPSILON * abs(low) or self.idle > 30 + 3 * self.window


def usual_population(dimension: int) -> int:
    """Return CMA-ES's default population."""
    return 4 + int(3 * math.log(dimension))
