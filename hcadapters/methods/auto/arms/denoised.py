"""A portfolio for exact values as the first search of a noisy run: how long it runs, and what it has found.

Its descents are far quicker than CMA-ES while the noise is slight, and its Gaussian process while the
evaluations are few. Its difference steps follow the measured noise, and gains within the noise earn an arm
nothing. But its best value is the one that the noise lowered most, so its point is chosen here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.methods.auto.arm import Setup
from hcadapters.methods.auto.arms.contest import Contest
from hcadapters.methods.auto.arms.model import Bayesian
from hcadapters.methods.auto.arms.noisy import Contender
from hcadapters.methods.auto.portfolio import Portfolio

# Noise is slight below this share of both the value and the objective's spread.
SLIGHT = 1e-4
# Below this share of the spread it is slight whatever the value, which may be near zero.
NEGLIGIBLE = 1e-8
# Under slight noise the portfolio has this share of the budget.
SLIGHT_SHARE = 0.3
# Otherwise its share falls from all to nothing as the budget nears this many times the dimension squared,
# which CMA-ES needs to learn a shape.
SHAPE_COST = 60
# Above this share of the spread the noise defeats descents, and only the Gaussian process goes first.
HEAVY = 0.03
# It ends after this many contests in a row whose estimates have not fallen clear of the noise.
MAX_IDLE = 2
# A best value is not expected to lie more than this many standard deviations below its estimate.
MAX_DEVIATIONS = 5.0
# Its point is chosen among this many of its best.
KEPT = 100
# Each is judged with this many neighbours.
NEIGHBOURS = 6
# They move its value by at most this many standard deviations, since the rest of a difference is no noise.
MAX_CORRECTION = 2.0


class Denoised(Contender):
    """`score` is the incumbent's estimate, and `level` the standard deviation of the noise.

    Attributes
    ----------
    points, scores : ndarray
        The best that the portfolio has evaluated, in order.
    spread : float
        The largest that the objective's has been. A descent's close values soon hide it in the record.
    """

    NAME: ClassVar[str] = "exact"
    CONCURRENT: ClassVar[bool] = True
    TAKES_NEWS: ClassVar[bool] = True

    def __init__(self, setup: Setup, portfolio: Portfolio) -> None:
        super().__init__(setup)
        self.portfolio, self.level, self.idle = portfolio, setup.context.noise, 0
        self.points, self.scores = np.empty((0, setup.context.box.dimension)), np.empty(0)

    def take_over(self, contest: Contest, previous: Contender | None) -> None:
        super().take_over(contest, previous)
        # A few repeats may miss the outliers that gave the noise away.
        self.score, self.level = contest.score, max(self.level, contest.level)
        self.spread = max(self.context.record.best.spread, 0.0)
        self.setup.is_noise_heavy = self.is_heavy
        self.done = self.context.spent >= self.quota
        if not self.done:
            self.portfolio.start(contest.x, contest.score)

    @property
    def is_precise(self) -> bool:
        return self.is_slight and len(self.scores) > 0

    @property
    def is_slight(self) -> bool:
        return self.level <= max(SLIGHT * min(self.spread, abs(self.score)), NEGLIGIBLE * self.spread)

    @property
    def is_heavy(self) -> bool:
        return self.level > HEAVY * self.spread

    @property
    def quota(self) -> float:
        """How many of the run's first evaluations it may take."""
        context = self.context
        if not self.has_successor:
            return math.inf
        if not context.budget:
            return math.inf if self.is_slight else 0.0
        share = max(
            SLIGHT_SHARE * self.is_slight, 1 - context.budget / (SHAPE_COST * context.box.dimension**2)
        )
        return max(Bayesian.quota(context), 0.0 if self.is_heavy else share * context.budget)

    def offer(self, pending: Sequence[Proposal]) -> Proposal | None:
        return self.portfolio.offer(pending)

    def receive(self, proposal: Proposal, evaluations: Evaluations) -> None:
        self.portfolio.receive(proposal, evaluations)
        self._remember(evaluations)
        self.spread = max(self.spread, self.context.record.best.spread)
        self.done = self.portfolio.done or self.context.spent >= self.quota

    def end_turn(self) -> None:
        """The portfolio's arms count the iterations."""

    def hear(self, evaluations: Evaluations) -> None:
        self.portfolio.hear(evaluations)
        self._remember(evaluations)

    def spares(self, count: int, pending: Sequence[Proposal], rng: np.random.Generator) -> Array:
        return self.portfolio.spares_or_neighbours(count, rng)

    def _remember(self, evaluations: Evaluations) -> None:
        most = min(KEPT, self.context.piece)
        rows = np.flatnonzero(
            evaluations.scores < (self.scores[-1] if len(self.scores) == most else math.inf)
        )
        if len(rows):
            points = np.concatenate([self.points, self.context.box.snap(evaluations.points[rows])])
            scores = np.append(self.scores, evaluations.scores[rows])
            kept = scores.argsort(kind="stable")[:most]
            self.points, self.scores = points[kept], scores[kept]

    def candidate(self, incumbent: Array) -> tuple[Array, bool]:
        """Return the point whose value is lowest once it has moved towards its neighbours'."""
        if len(self.scores) <= NEIGHBOURS:
            return self.portfolio.x, True
        box, offsets = self.context.box, self.points - self.points[0]
        ordered = offsets[:, ~box.categorical]
        squares = (ordered * ordered).sum(axis=1)
        distances = squares[:, None] + squares - 2 * ordered @ ordered.T
        for column in box.categories:
            distances += offsets[:, column, None] != offsets[:, column]
        near = self.scores[distances.argsort(axis=1, kind="stable")[:, :NEIGHBOURS]].mean(axis=1)
        most = MAX_CORRECTION * self.level
        return self.points[(self.scores + np.clip(near - self.scores, -most, most)).argmin()], True

    def judge(self, contest: Contest) -> bool:
        """End if the noise has come to stand in the way."""
        context, estimate = self.context, contest.score
        has_gained = self.score - estimate > self.setup.settings.noise_deviations * contest.level
        self.idle = 0 if has_gained else self.idle + 1
        # A few repeats may miss rare outliers, but the best of all values will be one.
        bias = estimate - float(self.scores.min(initial=estimate))
        self.score, self.level = estimate, max(contest.level, bias / MAX_DEVIATIONS)
        may_yet_gain = not self.has_successor or (
            context.budget and (self.is_slight or Bayesian.has_quota(context))
        )
        self.done |= context.spent >= self.quota or (self.idle >= MAX_IDLE and not may_yet_gain)
        return False
