"""CMA-ES for noisy values. It never follows a single value, and its answer is no sample but an average.

Each generation evaluates a few samples twice. How far the second values move them in the ranking measures
how much of the ranking is noise (Hansen, Niederberger, Guzzella and Koumoutsakos, 2009). Three things follow:

- A robust quadratic regression over the last generations has a say in the ranking, as large as the noise is
  beside its own error. While it fits well, extra generations are ranked by it alone, and cost nothing
  (Loshchilov, Schoenauer and Sebag, 2012).
- As noise takes over the ranking, the step size stops shrinking, so that the samples go on showing the slope.
  The mean moves more slowly instead (Beyer, 1998), and the population grows.
- `x` is the average of the means since then (Polyak and Juditsky, 1992), whose error falls with the root of
  the evaluations.

Choices and bits have probabilities of their own (frequencies.py). Constraints add a penalty, whose weights
adapt so that the samples straddle an active one; `x` itself may then be slightly infeasible.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.searches.population.cma_distribution import CmaDistribution
from hcadapters.searches.population.cma_es import (
    INTEGER_DEVIATION,
    MAX_DEVIATION,
    MAX_POPULATION,
    usual_population,
)
from hcadapters.searches.population.frequencies import Frequencies
from hcadapters.searches.regression import Regression, median

# One sample in this many is evaluated twice, and in the first generation one in two.
TWICE = 12
# The second evaluation is this many standard deviations away: enough to draw a solver's noise anew.
JITTER = 1e-3
# The disorder remembers about this many second evaluations, and the misfit about this many generations.
MEMORY, MISFIT_MEMORY = 20, 3
# Above this disorder the step size grows.
NOISY = 0.25
# Values that still fall may have more: their noise may fall with them, and a larger step would only raise it.
NOISY_WHILE_FALLING = 0.7
# The step size grows by up to this factor a generation.
WIDENING = 1.5
# The values fall if the medians of so many generations lie this many median deviations below those before.
WINDOW, LEAST_FALL = 5, 0.5
# Below this disorder, older means fade from the average: sooner while the values fall, which dates them.
AVERAGING_WHILE_FALLING, AVERAGING = 0.5, 0.1
# The objective shows through the noise once the disorders add up to this many standard deviations less than
# those of random rankings.
SIGNAL = 3.0
# The standard deviation of one disorder in a random ranking.
RANDOM_DEVIATION = 1.18
# It shows at once if the first generation's second evaluations differ by less than this share of the spread.
CLEAR_GAP = 0.2
# An integer's deviation stays below this. A wider one would blur the value next to a wall with its mirror
# image, and the mean would settle between them, on the wall.
WIDEST_INTEGER = 0.2
# The mean takes at least this share of its step.
LEAST_RATE = 0.1
# The population doubles after this many noisy generations, if so many larger ones are still affordable.
DOUBLING, LEAST_GENERATIONS = 15, 20
# A value this many median deviations below the median is an outlier: near a minimum there is no such tail.
OUTLIER = 5.0
# The regression has at most this say in the ranking.
MAX_SHARE = 0.8
# A free generation is run for each factor of 3 by which the regression's own disorder lies below this.
GOOD_FIT = 0.35
# More in a row would leave the points that the regression was fitted to.
MAX_FREE = 3
# At least this share of the misfit counts as its own, since the noise is known only roughly.
OWN_MISFIT = 0.3
# With a population of 16, probabilities learn at this rate divided by the root of their variables' number.
FREQUENCY_RATE = 1.5
# The step size shrinks by this factor after a generation without values, back towards where there were some.
RETREAT = 0.7
# A constraint's weight grows by this factor while its mean is this many standard deviations infeasible.
PENALTY_FACTOR, PENALTY_SLACK = 1.3, 0.5
PENALTY_RANGE = (1e-2, 1e3)


def _ranks(values: Array) -> Array:
    return values.argsort(kind="stable").argsort() / (len(values) - 1)


def _disorder(shift: Any) -> Any:
    """Scale a change of rank so that its mean is 1 less Spearman's correlation: 1 between random rankings."""
    return 6 * shift * shift


class NoisyCmaEs(Search):
    """Searches from `x`, down to a standard deviation of `tol`. `x` is not evaluated, so it has no score.

    Attributes
    ----------
    ordered, unordered : ndarray
        The variables of the normal distribution, and the choices and bits.
    disorder : float
        How far a second evaluation moves a sample's rank: 0 without noise, and 1 if there is nothing else.
    misfit : float
        The same measure between the regression's predictions and the values.
    order, has_signal
        The sum of 1 less the disorder over all `pairs`, and whether more than noise has ever shown.
    averaged : float
        How many means `x` stands for.
    levels : list of (float, float)
        For the last generations, the median value and the values' median distance from it.
    level, last_fall
        The medians' mean when it last fell clearly, and how many evaluations were used by then.
    """

    def __init__(self, context: Context, x: Array, step_size: float, tol: float, factor: float) -> None:
        super().__init__(context, x, math.inf)
        box = context.box
        is_unordered = box.categorical | (box.levels == 2)
        self.ordered, self.unordered = np.flatnonzero(~is_unordered), np.flatnonzero(is_unordered)
        self.frequencies = Frequencies(box, self.unordered, x)
        self.tol, self.population = tol * box.finest, 0
        # Without ordered variables the distribution has an idle one, and still supplies the weights.
        self.distribution = CmaDistribution(
            x[self.ordered] if len(self.ordered) else np.zeros(1), step_size, 4
        )
        if len(self.ordered):
            self.distribution.scales = box.unit[self.ordered]
        self._resize(factor * usual_population(box.dimension))
        self.normals = np.empty(0)
        self.surrogate = Regression(len(self.ordered))
        self.disorder, self.averaged, self.noisy_generations = 0.0, 0.0, 0
        self.pairs, self.misfit = 0, 0.5
        self.order, self.has_signal = 0.0, False
        self.penalties: Array | float = 1.0
        self.levels: list[tuple[float, float]] = []
        self.level, self.is_falling = math.inf, True
        self.used = self.last_fall = 0

    def _resize(self, wanted: float) -> None:
        """Set the population so that it fills whole batches together with the second evaluations."""
        context, old = self.context, self.distribution
        wanted = max(wanted, context.workers)
        wanted = max(4, min(wanted, MAX_POPULATION, context.piece, context.remaining / LEAST_GENERATIONS))
        rows = context.whole_batches(int(wanted) + math.ceil(wanted / TWICE))
        population = rows - math.ceil(rows / (TWICE + 1))
        if population > self.population:
            self.population, self.rows = population, rows
            self.distribution = new = CmaDistribution(old.mean, old.step_size, population)
            new.scales, new.elongation = old.scales, old.elongation
            new.root, new.inverse_root, new.axes = old.root, old.inverse_root, old.axes

    def _draw(self, normals: Array) -> Array:
        box = self.context.box
        points = np.tile(self.x, (len(normals), 1))
        if len(self.ordered):
            points[:, self.ordered] = self.distribution.transform(normals)
        return box.reflect(points)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return rows from the present distribution."""
        points = self._draw(rng.standard_normal((count, len(self.distribution.mean))))
        points[:, self.unordered] = self.frequencies.sample(count, rng)
        return points

    def propose(self) -> Proposal:
        context, rng = self.context, self.context.rng
        rows = self.rows if self.used else context.whole_batches(self.population + self.population // 2)
        self.normals = rng.standard_normal((self.population, len(self.distribution.mean)))
        twins: Array = np.arange(rows - self.population) % self.population
        jitter = JITTER * rng.standard_normal((len(twins), len(self.distribution.mean)))
        points = self._draw(np.concatenate([self.normals, self.normals[twins] + jitter]))
        if len(self.unordered):
            options = self.frequencies.sample(self.population, rng)
            points[:, self.unordered] = np.concatenate([options, options[twins]])
        return Proposal(points)

    def update(self, evaluations: Evaluations) -> None:
        count, distribution, merits = self.population, self.distribution, self._merits(evaluations)
        normals, self.normals = self.normals, np.empty(0)
        self.used += len(merits)
        valid = np.isfinite(merits)
        if np.count_nonzero(valid[:count]) < 2:
            distribution.step_size *= RETREAT if evaluations.missing is None else 1.0
            self.done = distribution.step_size < self.tol
            return
        level = median(merits[valid])
        spread = median(abs(merits[valid] - level))
        self._measure_noise(merits)
        if not self.levels:
            gaps = abs(merits[count:] - merits[np.arange(len(merits) - count) % count])
            self.has_signal |= median(gaps) < CLEAR_GAP * spread
        excess = self._track(level, spread)
        merits = np.where(merits < level - OUTLIER * (spread or math.inf), level, merits)
        places = self.context.box.snap(evaluations.points)[:, self.ordered]
        order = self._rank(places[:count], merits[:count]).argsort(kind="stable")
        if len(self.unordered):
            speed = min(FREQUENCY_RATE * math.sqrt(count / 16 / len(self.unordered)), 0.5)
            parents = evaluations.points[np.ix_(order[: distribution.parents], self.unordered)]
            self.frequencies.learn(parents, distribution.weights, speed * max(LEAST_RATE, 1 - self.disorder))
        if len(self.ordered):
            rate = max(LEAST_RATE, 1 - excess)
            # Where points are moved into a region, the regression would lead the mean out of it.
            is_confined = self.context.region is not None and bool(
                (evaluations.points[:count] != self._draw(normals))[:, self.ordered].any()
            )
            self._learn(normals[order], rate)
            self.surrogate.fit(places[valid], merits[valid], distribution)
            if not is_confined:
                self._learn_from_surrogate(rate)
            distribution.step_size *= WIDENING**excess
        self._average()
        self.noisy_generations += excess > 0
        if self.noisy_generations >= DOUBLING:
            self.noisy_generations = 0
            self._resize(2 * self.population)

    def _track(self, level: float, spread: float) -> float:
        """Note a generation's values. Return how far, from 0 to 1, the disorder is above the allowed."""
        self.levels = [*self.levels[1 - 2 * WINDOW :], (level, spread)]
        recent, spread = np.mean(self.levels[-WINDOW:], axis=0).tolist()
        if len(self.levels) >= WINDOW and recent < self.level - LEAST_FALL * spread:
            self.level, self.last_fall = recent, self.used
        earlier = sum(each for each, _ in self.levels[:WINDOW]) / WINDOW
        self.is_falling = len(self.levels) < 2 * WINDOW or earlier - recent >= LEAST_FALL * spread
        self.done = len(self.levels) > WINDOW and spread <= 100 * EPSILON * abs(recent) and not self.disorder
        allowed = NOISY_WHILE_FALLING if self.is_falling else NOISY
        return min(max((self.disorder - allowed) / (1 - allowed), 0.0), 1.0)

    def _merits(self, evaluations: Evaluations) -> Array:
        """Return what to rank by: the scores, or under constraints the values with a penalty."""
        constraints, valid = evaluations.constraints, np.isfinite(evaluations.values + evaluations.scores)
        if constraints is None or not valid.any():
            return evaluations.scores
        values, limits = evaluations.values[valid], np.clip(constraints[valid], -1e100, 1e100)
        spreads = limits.std(axis=0) + 1e-300
        is_violated = limits.mean(axis=0) > PENALTY_SLACK * spreads
        is_near = (limits.mean(axis=0) < 0) & (limits.max(axis=0) > 0)
        factors = np.where(is_violated, PENALTY_FACTOR, np.where(is_near, PENALTY_FACTOR**-0.5, 1.0))
        self.penalties = np.clip(self.penalties * factors, *PENALTY_RANGE)
        excess = np.minimum(np.maximum(limits, 0.0) / spreads, 1e6) @ self.penalties
        merits = np.full(len(valid), math.inf)
        merits[valid] = values + (median(abs(values - median(values))) or 1.0) * excess
        return merits

    def _measure_noise(self, merits: Array) -> None:
        count = self.population
        ordered = np.sort(merits[:count][np.isfinite(merits[:count])])
        for row, second in enumerate(merits[count:].tolist()):
            first = float(merits[row % count])
            if math.isfinite(first + second):
                low, high = min(first, second), max(first, second)
                # Values that tie with either end count half, so that noise of few values shows too.
                ends = ordered.searchsorted([low, high]) + ordered.searchsorted([low, high], "right")
                between = max(0.0, float(ends[1] - ends[0] - 1) / 2)
                disorder = _disorder(between / (len(ordered) - 1))
                self.pairs, self.order = self.pairs + 1, self.order + 1 - disorder
                self.disorder += (disorder - self.disorder) / min(self.pairs, MEMORY)
        self.has_signal |= self.order > SIGNAL * RANDOM_DEVIATION * math.sqrt(self.pairs)

    def _rank(self, points: Array, merits: Array) -> Array:
        """Return ranks from 0 to 1 that blend the values' with the regression's, each by its precision."""
        ranks = _ranks(merits)
        if self.surrogate.coefficients is None:
            return ranks
        predicted = _ranks(self.surrogate.predict(points))
        self.misfit += (float(_disorder(ranks - predicted).mean()) - self.misfit) / MISFIT_MEMORY
        # Two noisy values differ by twice the variance that one has.
        share = min(self.disorder / 2 / (self.misfit + 1e-9), MAX_SHARE)
        return np.where(merits < math.inf, ranks + share * (predicted - ranks), 2.0)

    def _learn(self, normals: Array, rate: float) -> None:
        distribution, box = self.distribution, self.context.box
        before = distribution.mean
        distribution.learn(normals)
        distribution.mean = before + rate * (distribution.mean - before)
        steps = (box.grain * box.discrete)[self.ordered]
        most = np.where(steps > 0, np.maximum(WIDEST_INTEGER, INTEGER_DEVIATION * steps), MAX_DEVIATION)
        deviations = np.clip(distribution.deviations, INTEGER_DEVIATION * steps, most)
        distribution.scales = deviations / distribution.step_size

    def _learn_from_surrogate(self, rate: float) -> None:
        """Run the generations that the regression is good enough to rank alone."""
        if self.surrogate.coefficients is None or len(self.unordered):
            return
        error = max(self.misfit - self.disorder / 2, self.misfit * OWN_MISFIT, 1e-9)
        for _ in range(min(MAX_FREE, math.ceil(math.log(GOOD_FIT / error, 3)))):
            normals = self.context.rng.standard_normal((self.population, len(self.ordered)))
            predicted = self.surrogate.predict(self.context.box.snap(self._draw(normals)))
            self._learn(normals[predicted.argsort()], rate)

    def _average(self) -> None:
        """Move `x` towards the new mean, later means weighing more. End if the step size is spent."""
        distribution = self.distribution
        mean = self._draw(np.zeros((1, len(distribution.mean))))[0]
        kept = min(1.0, self.disorder / (AVERAGING_WHILE_FALLING if self.is_falling else AVERAGING))
        self.averaged = self.averaged * kept + 1
        self.x = self.x + (mean - self.x) * 2 / (self.averaged + 1)
        if len(self.unordered):
            self.x[self.unordered] = self.frequencies.mode()
        self.done |= not (
            distribution.deviations.max() > self.tol and 1e-100 < distribution.step_size < 1e100
        )
