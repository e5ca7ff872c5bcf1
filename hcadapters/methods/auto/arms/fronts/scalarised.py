"""Searches for one objective, each run on a scalarisation of the several.

A run aims at the whole front, at one of its ends, or at a gap far from those of the last runs. There the
weights are the front's own slope. A weighted sum would slide off a concave part, so on one, or across a wide
gap, it gives way to a smooth Chebyshev function (Lin and others, 2024). The plan is that of HMO-CMA-ES
(Loshchilov and Glasmachers, 2016): a few points are taken close to the true front, and cheap moves fill in
between them.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations
from hcadapters.core.pareto import LARGEST
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.saveable import Saveable
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.arms.cma import Cma
from hcadapters.methods.auto.arms.descent import Descent
from hcadapters.methods.auto.arms.fronts.arm import FrontArm
from hcadapters.methods.auto.arms.lines import Lines
from hcadapters.methods.auto.arms.restarts import Restart
from hcadapters.searches.fronts.working_front import WorkingFront
from hcadapters.searches.lines.brent_step import JOIN_EVERY
from hcadapters.searches.local.choice import uses_sqp
from hcadapters.searches.population.cma_es import CmaEs

# An aim is on a convex part if its weighted sum is within this share of the front's range of the least.
CONVEX = 0.03
# Elsewhere the Chebyshev function's corner is rounded over this share: sharper than any usual front's bend.
SOFTNESS = 0.1
# This share of the runs aim at an end.
END_SHARE = 0.2
# There the other objectives have this weight, to break ties.
END_WEIGHT = 1e-4
# A run aims at the one of this many gaps that is furthest from as many earlier aims.
AIMS = 8
# n points leave about 0.3 / n of a front's area uncovered, so no run needs to be more exact than that.
PRECISION = 0.3
# No run goes on below this step, in sides of the box, whatever the option `tol` says.
LEAST_STEP = 1e-6
# Searches with small batches cost most time, and have done most of their work by this many evaluations per
# variable. Their least shares then fade.
FADING = 1500
# Descents take over from the models as the variables grow too many for those, up to this share.
WIDE_DESCENT = 2.0
# The share that the first descents claim under constraints, along which only they can travel far.
OPENING_CLAIM = 0.4
# The rows of a proposal that differ by less than this share of each variable's size are finite differences.
DIFFERENCES = 1e-6
# The share that the first sweep claims until its lines' gains are first put together.
TRIAL_CLAIM = 0.4
# They add up if together they gain this share of their sum.
ADDITIVE = 0.3
# The sweep then claims this share, since it pays only once it is finished.
SWEEP_CLAIM = 3.0
# The first step size with which the end of a sweep that ignored the constraints is made feasible.
PULL_STEP = 0.003
# Wide runs of CMA-ES start with this step size, and the narrow ones between them with one from this range.
WIDE_STEP, NARROW_RANGE = 0.15, (0.01, 0.1)
# Each wide run's population is this many times larger.
POPULATION_GROWTH = 1.5
# A population is no larger than can settle within this share of the remaining budget.
CMA_SHARE = 0.3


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


class Scalarised(FrontArm):
    """Runs an `arm` for one objective, each time on a scalarisation that stays as it was when the run began.

    Attributes
    ----------
    is_relaxed : bool
        Whether the present run ignores the constraints.
    """

    CONCURRENT: ClassVar[bool] = False
    ENDLESS: ClassVar[bool] = False
    ARM: ClassVar[type[Arm]]

    search: Arm

    def __init__(self, setup: Setup, front: WorkingFront) -> None:
        super().__init__(setup, front)
        self.arm, self.function = self.ARM(setup), self._even()
        self.aims = np.empty((0, setup.context.objectives))
        self.is_relaxed = self.knows_leaders = False

    def suits(self) -> bool:
        return self.arm.suits()

    @property
    def is_ready(self) -> bool:
        return self.front.score < math.inf

    @property
    def turn_length(self) -> float:
        return max(self.front.batch(), self.context.box.dimension + 2)

    def least_share(self, share: float, lateness: float) -> float:
        return (
            share / (1 + self.context.spent / (FADING * self.context.box.dimension)) + lateness * self.claim
        )

    @property
    def claim(self) -> float:
        """A share that it asks for beyond its usual one, for work that will pay only once it is finished."""
        return 0.0

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        best, self.function = self.front.best, self._aim()
        if len(self.leaders):
            points, scores = self.leaders.points, self.function(self.leaders.values)
        else:
            points, scores = best.points, self.function(best.values) if self.is_relaxed else best.scores
        self.run(self.arm, points[scores.argmin()].copy(), float(scores.min()))

    def run(self, arm: Arm, x: Array, score: float) -> None:
        """Start an arm on the present scalarisation, and tell it the least gain that matters there."""
        context, function = self.context, self.function
        unit = float(function.weights.dot(self.leaders.sides / function.sides))
        arm.precision = PRECISION * unit / (context.budget or 2 * context.spent + 1)
        arm.tol, arm.allowance = max(self.tol, LEAST_STEP), CMA_SHARE * context.remaining
        arm.start(x, score)
        self.search, self.knows_leaders = arm, False

    def update(self, evaluations: Evaluations) -> None:
        if self.is_informative(evaluations):
            super().update(evaluations)
        arm, values = self.search, self.function(evaluations.values)
        counts = evaluations.scores < np.inf if self.is_relaxed else evaluations.scores == 0
        scores = np.where(counts, values, evaluations.scores)
        values[(evaluations.values == LARGEST).any(axis=1)] = np.nan
        if not self.knows_leaders:  # they change little within a turn
            arm.incumbent = float(self.function(self.leaders.values).min(initial=np.inf))
        arm.update(
            Evaluations(
                evaluations.points, values, scores, evaluations.constraints, status=evaluations.status
            )
        )
        self.done, self.knows_leaders = arm.done, True

    def is_informative(self, evaluations: Evaluations) -> bool:
        """Whether the leaders and the models should learn of a proposal's results."""
        return True

    def end_turn(self) -> None:
        super().end_turn()
        self.knows_leaders = False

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


class FrontDescent(Scalarised):
    """Local searches from the leaders: for the even sum, then for each end, and then as the others aim."""

    NAME: ClassVar[str] = "descent"
    ARM: ClassVar[type[Arm]] = Descent

    def least_share(self, share: float, lateness: float) -> float:
        return super().least_share(share + WIDE_DESCENT * (1 - self.front.model_fit) ** 2, lateness)

    @property
    def claim(self) -> float:
        is_opening = self.finished_runs <= self.context.objectives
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


class FrontRestart(FrontDescent):
    """Local searches from other basins."""

    NAME: ClassVar[str] = "restart"
    ARM: ClassVar[type[Arm]] = Restart

    least_share = Scalarised.least_share
    claim = Scalarised.claim


class LeaderCma(Cma):
    """CMA-ES from the best leader, by turns wide and narrow."""

    def launch(self) -> CmaEs:
        if self.runs % 2:
            return self.sized(self.x, WIDE_STEP, POPULATION_GROWTH ** min(1 + self.runs // 2, 20))
        return self.sized(self.x, math.exp(self.context.rng.uniform(*np.log(NARROW_RANGE))), 1.0)

    def is_futile(self) -> bool:
        return super().is_futile() and not is_infeasible(self.score)


class FrontCma(Scalarised):
    """CMA-ES, for rugged ground and ridges."""

    NAME: ClassVar[str] = "cma"
    ARM: ClassVar[type[Arm]] = LeaderCma

    def least_share(self, share: float, lateness: float) -> float:
        return share


class Pull(LeaderCma):
    """A small CMA-ES that makes a point feasible."""

    def launch(self) -> CmaEs:
        return self.sized(self.x, PULL_STEP, 1.0)


class QuickLines(Lines):
    """Sweeps that grow more thorough only slowly, since each has another aim."""

    def thoroughness(self) -> int:
        return 1 + self.runs // 3


class FrontLines(Scalarised):
    """Global searches along each axis, which solve many minima where the variables act apart.

    A sweep pays only late. So once its lines have shown hills, and their gains have been seen to add up, it
    claims a large share until it ends. Every other sweep ignores the constraints, which would cut its lines
    to pieces, and hands its best point to CMA-ES to be made feasible.
    """

    NAME: ClassVar[str] = "lines"
    ARM: ClassVar[type[Arm]] = QuickLines

    arm: QuickLines

    def start(self, x: Array, score: float) -> None:
        self.is_relaxed = self.context.constrained and self.runs % 2 == 0
        # None until the lines' gains are first put together.
        self.adds_up: bool | None = False if self.context.constrained and not self.is_relaxed else None
        super().start(x, score)

    @property
    def claim(self) -> float:
        if self.arm.done:
            return 0.0 if self.runs else TRIAL_CLAIM
        if self.adds_up is None:
            return TRIAL_CLAIM * (self.runs == 1 and self.arm.search.rounds <= JOIN_EVERY)
        return SWEEP_CLAIM * self.adds_up * float(self.arm.search.rugged.mean())

    def update(self, evaluations: Evaluations) -> None:
        sweep = self.arm.search
        is_first_join, before = sweep.trials is None and self.adds_up is None, sweep.score
        promised = before - (sweep.base_score + float(sweep.best_rises.sum()))
        super().update(evaluations)
        if is_first_join:
            self.adds_up = before - sweep.score > ADDITIVE * promised > 0
        if self.done and self.is_relaxed and self.adds_up:
            self.done = self.is_relaxed = False
            self.run(Pull(self.setup), sweep.x, math.inf)
