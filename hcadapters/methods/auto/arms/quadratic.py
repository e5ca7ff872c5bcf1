"""How Auto uses the descent on a quadratic model: first of all, and then in turns with the others.

The model takes about half a millisecond a point, so it is used only where evaluations are few.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.search import Context, Search
from hcadapters.methods.auto.arm import Arm, Setup
from hcadapters.methods.auto.arms.descent import Descent
from hcadapters.methods.auto.arms.model import Bayesian
from hcadapters.methods.auto.arms.survey import ADDITIVE
from hcadapters.searches.lines.brent_step import BrentStep
from hcadapters.searches.local.axis_descent import AxisDescent
from hcadapters.searches.local.trust_region import TrustRegion
from hcadapters.searches.probes.design import latin_hypercube

# A budget of this many batches per variable is few, and the model may take it all. Each further evaluation
# in the budget takes one from the model's quota.
FEW_PER_VARIABLE = 100
# Whatever the dimension, more batches than this are not few.
FEW = 1000
# Its quota falls with the cube of the dimension past this one, as a step's cost grows.
FULL_DIMENSION = 100
# The first radius, in sides, is about nevergrad's sigma.
FIRST_RADIUS = 0.2
# Later runs draw theirs from this range, since each radius smooths other ripples away.
RADIUS_RANGE = (0.02, 0.3)
# A run ends once fewer than this share of its steps succeed: finite differences may then do better.
LEAST_SUCCESS = 0.2
# Without a starting point, the best of this many is one.
STARTS = 5
# They keep this share of the side from the walls, where the first steps would have no room.
MARGIN = 0.15
# Without a starting point, a Gaussian process makes better use of a budget below this.
LEAST_BUDGET = 60
# Descents along the axes pay with this many evaluations per variable.
AXIS_DESCENT_COST = 10
# Global searches of them sample each axis widely before they refine, and need this many.
AXIS_SEARCH_COST = 25
# Finite differences tell little where values tie, or where the model's roughness is above this.
ROUGH = 0.1


class Quadratic(Arm):
    """Descends from the best point, from a large radius, for as long as the model's steps succeed."""

    NAME: ClassVar[str] = "quadratic"

    search: TrustRegion

    @staticmethod
    def quota(context: Context) -> float:
        """Return how many evaluations the model may take."""
        n, total = len(context.box.continuous), context.spent + context.remaining
        # Workers count as a batch once they are half as many as the variables. Gradients keep fewer busy.
        batch = context.width if 2 * context.workers >= n else context.min_batch
        few = min(FEW_PER_VARIABLE * n, FEW) * batch
        return min(total, 2 * few - total) * min(1.0, FULL_DIMENSION / max(n, 1)) ** 3

    def suits(self) -> bool:
        """Constraints, gradients and a study's trials have descents of their own."""
        context, n = self.context, len(self.context.box.continuous)
        has_own = context.constrained or context.has_gradient or context.costly
        return n > 0 and self.quota(context) > n + 2 and not (has_own or self.setup.is_noise_heavy)

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.score, self.used = score, 0
        self.search = TrustRegion(self.context, x, score, self.radius(), self.tol)

    def radius(self) -> float:
        return math.exp(self.context.rng.uniform(*np.log(RADIUS_RANGE)))

    def is_outdated(self) -> bool:
        return self.incumbent < self.score

    def propose(self) -> Proposal:
        if self.search.done:  # there was no value to descend from
            return Proposal(self.context.box.sample(self.context.min_batch, self.context.rng))
        return self.search.propose()

    def update(self, evaluations: Evaluations) -> None:
        search = self.search
        self.keep_best(evaluations.points, evaluations.scores)
        self.used += len(evaluations)
        if not (search.done or self.context.constrained):
            search.update(evaluations)
        is_spent = self.used >= self.quota(self.context) or self.context.constrained
        self.done = search.done or search.success_rate < LEAST_SUCCESS or is_spent

    def hear(self, evaluations: Evaluations) -> None:
        """The model can use a point whenever it comes back."""
        self.search.observe(evaluations.points, evaluations.scores)


class QuadraticOpening(Quadratic):
    """The run's first descent, in a wholly continuous space.

    After the steps along the axes, one more point shows whether the objective is a sum of one-variable
    terms. If so, searches along the axes take over. Otherwise the model goes on while it succeeds. With very
    few evaluations, which leave the policy no time to choose, finite differences then follow at once,
    or on steps the Gaussian process.

    Attributes
    ----------
    follower : Search or None
        The search that has taken over from the model.
    expected : float or None
        The score that a sum would have at the point that is out.
    """

    def suits(self) -> bool:
        context = self.context
        has_start = context.record.nfev > 0 or context.remaining >= LEAST_BUDGET
        return super().suits() and has_start and not context.box.discrete.any()

    def start(self, x: Array, score: float) -> None:
        super().start(x, score)
        self.follower: Search | None = None
        self.expected: float | None = None
        self.is_tested = self.uses_differences = False

    def radius(self) -> float:
        return FIRST_RADIUS

    def hear(self, evaluations: Evaluations) -> None:
        if self.follower is None and not self.search.done and self.expected is None:
            self.keep_best(evaluations.points, evaluations.scores)
            # The start comes as news too, and so does a repeat that tests for noise.
            # They are recognised by their values, since a point's last digit may change on the way.
            is_new = ~np.isin(evaluations.scores, self.search.scores)
            self.search.observe(evaluations.points[is_new], evaluations.scores[is_new])

    def recent(self) -> Evaluations:
        """Return the points that the model holds, for a search that follows."""
        return Evaluations(self.search.points, self.search.scores, scores=self.search.scores)

    def propose(self) -> Proposal:
        context, search, n = self.context, self.search, self.context.box.dimension
        if self.follower:
            return self.follower.propose()
        if self.score == math.inf:
            points = latin_hypercube(context.box, context.whole_batches(STARTS), context.rng)
            return Proposal(points + 2 * MARGIN * (context.box.lower + 0.5 - points))
        if not (self.is_tested or len(search.axes)):
            self.is_tested = True
            if len(search.scores) == n + 1 > 2 and context.remaining >= AXIS_DESCENT_COST * n:
                return self._test()
        return search.propose()

    def _test(self) -> Proposal:
        """The points so far are corners of one box, on which a sum is linear. Propose one more corner."""
        points, scores = self.search.points, self.search.scores
        low, high = points.min(axis=0), points.max(axis=0)
        is_high = points == high
        if not (is_high | (points == low)).all():  # others' points have taken the place of some steps
            return self.search.propose()
        corner = next(~row for row in is_high[scores.argsort()] if not (is_high == ~row).all(axis=1).any())
        design = np.column_stack([is_high, np.ones(len(points))])
        slopes = np.linalg.lstsq(design, scores - self.score, None)[0]
        self.expected = self.score + float(slopes[:-1].dot(corner) + slopes[-1])
        return Proposal(np.where(corner, high, low)[None])

    def update(self, evaluations: Evaluations) -> None:
        # A variable without effect ties along its axis, but any later tie is a step. Refining it is futile.
        is_step = (
            self.is_tested
            and self.score < math.inf
            and evaluations.scores.min(initial=math.inf) == self.score
        )
        self._advance(evaluations)
        self.done |= bool(is_step and not self.uses_differences and Bayesian.has_quota(self.context))

    def _advance(self, evaluations: Evaluations) -> None:
        context, search = self.context, self.search
        if self.follower:
            self.keep_best(evaluations.points, evaluations.scores)
            self.follower.update(evaluations)
            self.done = self.follower.done
        elif self.score == math.inf or context.constrained:
            self.keep_best(evaluations.points, evaluations.scores)
            self.search = TrustRegion(context, self.x, self.score, FIRST_RADIUS, self.tol)
            self.done = self.score == math.inf or context.constrained
        elif self.expected is not None:
            error, self.expected = abs(evaluations.scores[0] - self.expected), None
            self.hear(evaluations)
            if error < ADDITIVE * np.ptp(search.scores):
                is_short = (
                    context.remaining < AXIS_SEARCH_COST * context.box.dimension and context.min_batch == 1
                )
                self.follower = (
                    AxisDescent(context, self.x, self.score, self.tol)
                    if is_short
                    else BrentStep(context, self.x, self.score)
                )
        else:
            super().update(evaluations)
            is_rough = len(np.unique(search.scores)) < len(search.scores) or search.model.roughness > ROUGH
            if self.done and Bayesian.has_quota(context) and not (search.done or is_rough):
                self.follower = descent = Descent(self.setup)
                descent.start(self.x, self.score)
                self.done, self.uses_differences = descent.done, True


class QuadraticForWorkers(QuadraticOpening):
    """Makes up for a `first` opening that stayed out because the first ask did not show the workers."""

    def __init__(self, setup: Setup, first: QuadraticOpening) -> None:
        super().__init__(setup)
        self.first = first

    def suits(self) -> bool:
        return (
            self.context.workers > 1 and not (self.first.runs or self.setup.is_additive) and super().suits()
        )
