"""Searches for one objective, each run on a scalarisation of the several.

A run aims at the whole front, at one of its ends, or at a gap far from those of the last runs. There the
weights are the front's own slope. A weighted sum would slide off a concave part, so on one, or across a wide
gap, it gives way to a smooth Chebyshev function (Lin and others, 2024). The plan is that of HMO-CMA-ES
(Loshchilov and Glasmachers, 2016): a few points are taken close to the true front, and cheap moves fill in
between them.
"""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.pareto import LARGEST
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context, Search
from hcadapters.methods.auto.fronts.source import Source
from hcadapters.searches.fronts.leaders import Leaders
from hcadapters.searches.lines.brent_step import JOIN_EVERY, BrentStep
from hcadapters.searches.local.choice import local_search, uses_sqp
from hcadapters.searches.population.cma_es import CmaEs, usual_population

# An aim is on a convex part if its weighted sum is within this share of the front's range of the least.
CONVEX = 0.03
# Elsewhere the Chebyshev function's corner is rounded over this share: sharper than any usual front's bend.
SOFTNESS = 0.1
# This share of the runs aim at an end, with this weight on the other objectives to break ties.
END_SHARE, END_WEIGHT = 0.2, 1e-4
# A run aims at the one of this many gaps that is furthest from as many earlier aims.
AIMS = 8
# n points leave about 0.3 / n of a front's area uncovered, so no run needs to be more exact than that.
PRECISION = 0.3
# A descent is judged by this many iterations, and gives up if this many times their gain would not lead.
RECENT, OPTIMISM = 3, 5.0
# The share that the first descents claim under constraints, along which only they can travel far.
OPENING_CLAIM = 0.4
# The rows of a proposal that differ by less than this share of each variable's size are finite differences.
DIFFERENCES = 1e-6
# No run goes on below this step, in sides of the box, whatever the option `tol` says.
LEAST_STEP = 1e-6
# A restart begins at the best of at most this many points: random ones, or jolts of a size in this range.
MAX_TRIES, JOLTS = 8, (0.02, 0.2)
# The share that the first sweep claims until its gains are first put together, and then if they add up to
# this share of their sum.
TRIAL_CLAIM, SWEEP_CLAIM, ADDITIVE = 0.4, 3.0, 0.3
# The first step size with which the end of a sweep that ignored the constraints is made feasible.
PULL_SIZE = 0.003
# Wide runs of CMA-ES, whose population grows by this factor, alternate with narrow ones.
WIDE_SIZE, NARROW_SIZES, GROWTH = 0.15, (0.01, 0.1), 1.5
# A run takes about this many generations times the root of the dimension, out of this share of the budget.
GENERATIONS, CMA_SHARE = 45, 0.3


class Scalarisation(Saveable):
    """A weighted sum of scaled objectives, or with a finite `softness` their weighted soft maximum."""

    def __init__(self, origin: Array, sides: Array, weights: Array, softness: float = math.inf) -> None:
        self.origin, self.sides, self.softness = origin, sides, softness
        self.weights = weights / weights.sum()

    def __call__(self, values: Array) -> Array:
        scaled = np.minimum(np.maximum((values - self.origin) / self.sides, -1e100), 1e100)
        if self.softness == math.inf:
            return scaled.dot(self.weights)
        top = scaled.max(axis=1)
        return top + self.softness * np.log(np.exp((scaled - top[:, None]) / self.softness).dot(self.weights))


class Scalarised(Source):
    """Runs one search after another, each on a scalarisation that stays as it was when the run began."""

    def __init__(self, context: Context, leaders: Leaders) -> None:
        super().__init__(context, leaders)
        self.search: Search | None = None
        self.function = self._even()
        self.aims = np.empty((0, context.objectives))
        self.runs, self.tol = 0, LEAST_STEP
        self.is_waiting = self.is_relaxed = False

    @property
    def is_ready(self) -> bool:
        return not self.is_waiting

    @property
    def is_under_way(self) -> bool:
        return self.search is not None

    def launch(self, x: Array, score: float) -> Search:
        """Return a new run, given the best point by its scalarisation."""
        raise NotImplementedError

    def is_spent(self, search: Search) -> bool:
        """Whether a run that could go on has no more to give the front."""
        return False

    def relaxes(self) -> bool:
        """Whether the run that is about to begin should ignore the constraints."""
        return False

    def propose(self, best: Evaluations) -> Proposal:
        if self.search is None:
            self.runs += 1
            self.function, self.is_relaxed = self._aim(), self.relaxes()
            if len(self.leaders):
                points, scores = self.leaders.points, self.function(self.leaders.values)
            else:
                points, scores = best.points, self.function(best.values) if self.is_relaxed else best.scores
            self.search = self.launch(points[scores.argmin()].copy(), float(scores.min()))
        self.is_waiting = True
        return self.search.propose()

    def update(self, evaluations: Evaluations, note: Any) -> None:
        search, values = cast(Search, self.search), self.function(evaluations.values)
        counts = evaluations.scores < np.inf if self.is_relaxed else evaluations.scores == 0
        scores = np.where(counts, values, evaluations.scores)
        values[(evaluations.values == LARGEST).any(axis=1)] = np.nan
        search.update(
            Evaluations(
                evaluations.points, values, scores, evaluations.constraints, status=evaluations.status
            )
        )
        self.is_waiting = False
        if search.done or self.is_spent(search):
            self.search = None

    def _even(self) -> Scalarisation:
        return Scalarisation(self.leaders.ideal, self.leaders.sides, np.ones(self.context.objectives))

    def _end(self, end: int) -> Scalarisation:
        return Scalarisation(self.leaders.ideal, self.leaders.sides, self.leaders.towards(end, END_WEIGHT))

    def _aim(self) -> Scalarisation:
        leaders, rng = self.leaders, self.context.rng
        if self.runs == 1 or not len(leaders):
            return self._even()
        if rng.random() < END_SHARE:
            return self._end(int(rng.integers(len(leaders.ends))))
        rows = rng.permutation(leaders.pick(AIMS, rng))
        near = leaders.values[rows]
        far = leaders.values[leaders.neighbours(rows, np.ones((AIMS, 1), np.intp), rng)[:, 0]]
        offsets = leaders.scaled((near + far) / 2)[:, None] - leaders.scaled(self.aims)
        i = (offsets**2).sum(axis=2).min(axis=1, initial=np.inf).argmax()
        aim = (near[i] + far[i]) / 2
        self.aims, weights = np.vstack([self.aims[1 - AIMS :], aim]), leaders.normal(aim)
        rise = leaders.scaled(aim).dot(weights) - leaders.scaled(leaders.values).dot(weights).min()
        is_convex = rise < CONVEX and (abs(far[i] - near[i]) / leaders.sides).min() < SOFTNESS
        return Scalarisation(aim, leaders.sides, weights, math.inf if is_convex else SOFTNESS)

    def precision(self) -> float:
        """Return the least gain that matters, in the units of the run's scalarisation."""
        context, function = self.context, self.function
        unit = float(function.weights.dot(self.leaders.sides / function.sides))
        return PRECISION * unit / (context.budget or 2 * context.spent + 1)

    def best_score(self) -> float:
        """Return the best of the leaders by the run's scalarisation."""
        return float(self.function(self.leaders.values).min(initial=np.inf))

    def has_settled(self, search: CmaEs) -> bool:
        """Whether a run of CMA-ES seems unable to get beyond the leaders."""
        return not is_infeasible(search.score) and search.reachable > self.best_score() - self.precision()


class FrontDescents(Scalarised):
    """Local searches from the leaders: for the even sum, then for each end, and then as the others aim."""

    def __init__(self, context: Context, leaders: Leaders) -> None:
        super().__init__(context, leaders)
        self.trail: list[float] = []  # the score after each of the last iterations
        self.iterations = 0

    @classmethod
    def suits(cls, context: Context) -> bool:
        return len(context.box.continuous) > 0

    @property
    def claim(self) -> float:
        is_opening = self.runs - self.is_under_way <= self.context.objectives
        return OPENING_CLAIM * (is_opening and uses_sqp(self.context))

    def is_informative(self, evaluations: Evaluations) -> bool:
        """Finite differences would only crowd the leaders, and shrink the models to their own size."""
        points = evaluations.points
        return len(points) < 2 or bool(
            (abs(points - points[0]) > DIFFERENCES * self.context.box.scale(points[0])).any()
        )

    def _aim(self) -> Scalarisation:
        is_opening = 1 < self.runs <= 1 + self.context.objectives
        return self._end(self.runs - 2) if is_opening else super()._aim()

    def launch(self, x: Array, score: float) -> Search:
        self.trail, self.iterations = [score], 0
        return local_search(self.context, x, score, self.tol, thorough=False)

    def is_spent(self, search: Search) -> bool:
        if getattr(search, "iterations", 0) <= self.iterations:
            return False
        self.iterations += 1
        self.trail = [*self.trail[-RECENT:], search.score]
        # Under constraints the iterates may be infeasible, and the score then stands still while they gain.
        if len(self.trail) <= RECENT or is_infeasible(search.score):
            return False
        gain = self.trail[0] - search.score
        if self.context.constrained and not gain:
            return False
        return gain < self.precision() or OPTIMISM * gain < search.score - self.best_score()


class Tries(Search):
    """One batch of points to restart from: random ones, or jolts of `x` as in basin hopping."""

    def propose(self) -> Proposal:
        box, rng = self.context.box, self.context.rng
        count = self.context.whole_batches(min(1 + box.dimension // 4, MAX_TRIES))
        if rng.random() < 0.5:
            return Proposal(box.sample(count, rng))
        length = math.exp(rng.uniform(*np.log(JOLTS)))
        points = self.x + length * rng.standard_normal((count, box.dimension))
        box.redraw(points, self.x, length, rng)
        return Proposal(box.reflect(points))

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        self.done = self.score == math.inf


class FrontRestarts(FrontDescents):
    """Local searches from other basins."""

    @property
    def claim(self) -> float:
        return 0.0

    def launch(self, x: Array, score: float) -> Search:
        self.iterations = 0
        return Tries(self.context, x, math.inf)

    def update(self, evaluations: Evaluations, note: Any) -> None:
        super().update(evaluations, note)
        if isinstance(self.search, Tries):
            self.search = super().launch(self.search.x, self.search.score)


class FrontSweeps(Scalarised):
    """Global searches along each axis, which solve many minima where the variables act apart.

    A sweep pays only late. So once its lines have shown hills, and their gains have been seen to add up, it
    claims a large share until it ends. Every other sweep ignores the constraints, which would cut its lines
    to pieces, and hands its best point to CMA-ES to be made feasible.
    """

    def __init__(self, context: Context, leaders: Leaders) -> None:
        super().__init__(context, leaders)
        self.adds_up: bool | None = None  # None until the lines' gains are first put together

    @property
    def claim(self) -> float:
        sweep = self.search
        if not isinstance(sweep, BrentStep):
            return 0.0 if self.runs else TRIAL_CLAIM
        if self.adds_up is None:
            return TRIAL_CLAIM * (self.runs == 1 and sweep.rounds <= JOIN_EVERY)
        return SWEEP_CLAIM * self.adds_up * float(sweep.rugged.mean())

    def relaxes(self) -> bool:
        return self.context.constrained and self.runs % 2 == 1

    def launch(self, x: Array, score: float) -> Search:
        self.adds_up = False if self.context.constrained and not self.is_relaxed else None
        return BrentStep(self.context, x, score, 1 + self.runs // 3)

    def update(self, evaluations: Evaluations, note: Any) -> None:
        sweep = self.search
        if not isinstance(sweep, BrentStep):
            super().update(evaluations, note)
            return
        is_first_join, before = sweep.trials is None and self.adds_up is None, sweep.score
        promised = before - (sweep.base_score + float(sweep.best_rises.sum()))
        super().update(evaluations, note)
        if is_first_join:
            self.adds_up = before - sweep.score > ADDITIVE * promised > 0
        if self.search is None and self.is_relaxed and self.adds_up:
            self.search, self.is_relaxed = CmaEs(self.context, sweep.x, PULL_SIZE, self.tol), False

    def is_spent(self, search: Search) -> bool:
        return isinstance(search, CmaEs) and self.has_settled(search)


class FrontCmaEs(Scalarised):
    """CMA-ES, for rugged ground and ridges."""

    def launch(self, x: Array, score: float) -> Search:
        context, dimension = self.context, self.context.box.dimension
        if not self.runs % 2:
            return CmaEs(context, x, math.exp(context.rng.uniform(*np.log(NARROW_SIZES))), self.tol)
        wanted = usual_population(dimension) * GROWTH ** min(1 + self.runs // 2, 20)
        affordable = CMA_SHARE * context.remaining / (GENERATIONS * math.sqrt(dimension))
        return CmaEs(context, x, WIDE_SIZE, self.tol, min(wanted, affordable))

    def is_spent(self, search: Search) -> bool:
        return self.has_settled(cast(CmaEs, search))
