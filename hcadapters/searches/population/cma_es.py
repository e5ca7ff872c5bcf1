"""CMA-ES, the covariance matrix adaptation evolution strategy: one run, inside the box.

Each generation samples a normal distribution, ranks the samples, and adapts the distribution to the better
ones; cma_distribution.py has that update and its equations. It uses only ranks, so it bears kinks, steps and
noise, and it learns any rotation and scaling of the variables. Here samples are mirrored at the walls,
integers keep a least standard deviation, and the run stops once the values no longer change or fall.

Source: N. Hansen, "The CMA Evolution Strategy: A Tutorial", arXiv:1604.00772.
"""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.population.cma_distribution import CmaDistribution

# Mirrored at the walls, a larger standard deviation than this samples no differently.
MAX_DEVIATION = 0.4
# An integer's deviation stays above this many of its steps, so that it can still change.
INTEGER_DEVIATION = 0.2
MAX_POPULATION = 2000
# With workers waiting, a generation closes once this share of it is back.
QUORUM = 0.8
# A run is not expected to fall by more than this many times its recent range of values.
MAX_FALL = 5.0
# Equal values at a larger deviation than this are a plateau, not a minimum.
LEAST_PLATEAU = 1e-5
# On each new plateau the step size grows by this factor and the shape is kept: far cheaper than a new run.
PLATEAU_GROWTH = 30.0


class CmaEs(Search):
    """Samples around `mean`, with at least the usual population, down to a standard deviation of `tol`.

    `reachable` is the lowest score that the run seems able to reach.
    """

    def __init__(
        self, context: Context, mean: Array, step_size: float, tol: float, population: float = 0
    ) -> None:
        super().__init__(context, mean, math.inf)
        dimension = context.box.dimension
        population = min(max(population, usual_population(dimension)), MAX_POPULATION, context.piece)
        self.population = context.whole_batches(max(4, int(population)))
        self.distribution = CmaDistribution(mean, step_size, self.population)
        self.tol = tol * context.box.finest
        self.normals = np.empty(0)
        self.window = 5 + int(10 * dimension / self.population)
        self.lows: list[float] = []  # the best and the median score of the last generations
        self.medians: list[float] = []
        self.lowest_level, self.idle = math.inf, 0
        self.reachable = -math.inf
        self.plateau = math.inf  # the score of the last plateau

    def propose(self) -> Proposal:
        box, rng = self.context.box, self.context.rng
        self.normals = rng.standard_normal((self.population, box.dimension))
        points = box.reflect(self.distribution.transform(self.normals))
        if len(box.categories):
            chance = max(float(self.distribution.deviations.min()), 0.1 / len(box.categories))
            box.redraw(points, self.x, chance, rng)
        proposal = Proposal(points)
        proposal.quorum = QUORUM
        return proposal

    def update(self, evaluations: Evaluations) -> None:
        box, distribution, scores = self.context.box, self.distribution, evaluations.scores
        self.keep_best(evaluations.points, scores)
        if (missing := evaluations.missing) is not None and not missing.all():
            scores = np.where(missing, np.median(scores[~missing]), scores)  # the middle ranks weigh least
        order = scores.argsort(kind="stable")
        distribution.learn(self.normals[order])
        self.normals = np.empty(0)
        largest = distribution.step_size * float(distribution.scales.max())
        if largest > MAX_DEVIATION:
            distribution.scales = np.minimum(distribution.scales, MAX_DEVIATION / distribution.step_size)
        if len(box.continuous) < box.dimension:
            floor = INTEGER_DEVIATION * box.grain * box.discrete / distribution.step_size
            distribution.scales = np.maximum(distribution.scales, floor)
        self.lows.append(float(scores[order[0]]))
        self.medians.append(float(scores[order[len(order) // 2]]))
        self.done = not (largest > self.tol and 1e-100 < distribution.step_size < 1e100) or self._is_spent()
        is_flat = self.done and largest > LEAST_PLATEAU and self.medians[-1] == self.score
        if is_flat and self.score < self.plateau:
            distribution.step_size *= min(PLATEAU_GROWTH, MAX_DEVIATION / largest)
            self.plateau, self.done, self.reachable = self.score, False, -math.inf
            self.lows, self.medians, self.lowest_level = self.lows[-1:], self.medians[-1:], math.inf

    @property
    def has_converged(self) -> bool:
        """Whether the run has ended at one point, and not on a plateau or in noise."""
        return (
            self.done and self.distribution.step_size * float(self.distribution.scales.max()) < LEAST_PLATEAU
        )

    def _is_spent(self) -> bool:
        """Whether the values have stopped changing, or falling."""
        if len(self.lows) < self.window:
            return False
        low, medians = min(self.lows), sorted(self.medians)
        del self.lows[0], self.medians[0]
        level = medians[len(medians) // 2]
        self.lowest_level, self.idle = (
            (level, 0) if level < self.lowest_level else (self.lowest_level, self.idle + 1)
        )
        extent = medians[-1] - low
        self.reachable = low - MAX_FALL * extent
        return low == math.inf or extent <= 1000 * EPSILON * abs(low) or self.idle > 30 + 3 * self.window


def usual_population(dimension: int) -> int:
    """Return CMA-ES's default population (equation 48)."""
    return 4 + int(3 * math.log(dimension))
