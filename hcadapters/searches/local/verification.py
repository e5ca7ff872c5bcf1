"""The check of a point at which a descent has ended, and the test of whether two minima share a basin."""

from __future__ import annotations

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.search import Context, Search
from hcadapters.searches.local.choice import local_search, uses_sqp
from hcadapters.searches.local.integer_steps import IntegerSteps
from hcadapters.searches.local.poll import Poll, magnitudes
from hcadapters.searches.local.sqp import Sqp

# A point that still improves after this many polls lies on ground that they cannot settle.
MAX_POLLS = 12
# A gain counts if it exceeds this share of the value, and moves some variable by this share of its size.
ROUNDING, LEAST_MOVE = 1e-11, 1e-7
# A variable below this share of its unit may be far smaller than a descent's steps allow for.
SMALL = 1e-4
# Where the way between two minima is sampled: off the middle, which periodic functions would fool.
BETWEEN = (0.29, 0.62)


def doubtful_variables(context: Context, x: Array) -> Array:
    """Return the variables in which a descent that ended at `x` may have had the wrong scale."""
    box = context.box
    is_small = (abs(x) < SMALL * box.unit) & (x > box.lower) & (x < box.upper)
    return np.flatnonzero(box.has_size & (is_small | (box.typical < box.unit)))


class Verification(Search):
    """Polls `columns` of an evaluated point, and descends from any gain with the scales that the poll found.

    It ends when a poll gains nothing. `first` holds the longest step in each variable. Under equalities
    it also descends from `starts` random points, since a search that ranks by violation meets them anywhere.

    Attributes
    ----------
    is_confirmed : bool
        Whether the point is feasible, and no step finds a better one. Level ground confirms nothing.
    """

    def __init__(
        self, context: Context, x: Array, score: float, columns: Array, first: Array, starts: int = 0
    ) -> None:
        super().__init__(context, x, score)
        self.columns, self.first, self.starts = columns, first, starts
        self.origin, self.first_score, self.polls = x, score, 0
        self.is_confirmed = self.is_level = self.has_stepped = False
        self.normals: Array | None = None
        self.significant = np.inf  # a gain that counts even if no variable has moved far
        self.start, self.start_score = x, score  # of the round under way
        self.child: Search = self._poll()
        region = context.region
        has_unknown = not region or (
            not region.functions and (context.constraint_count or 0) > len(region.rows)
        )
        if uses_sqp(context) and has_unknown:  # it shows which way the equalities run
            self.child = local_search(context, x, score)

    def _poll(self) -> Poll:
        self.polls += 1
        self.start, self.start_score = self.x, self.score
        return Poll(self.context, self.x, self.score, self.columns, self.first, self.normals)

    def _has_gained(self) -> bool:
        has_moved = (abs(self.x - self.start) > LEAST_MOVE * magnitudes(self.context.box, self.start)).any()
        return self.start_score - self.score > (
            ROUNDING * abs(self.start_score) if has_moved else self.significant
        )

    def propose(self) -> Proposal:
        return self.child.propose()

    def update(self, evaluations: Evaluations) -> None:
        self.keep_best(evaluations.points, evaluations.scores)
        self.child.update(evaluations)
        while self.child.done and not self.done:
            self._advance(self.child)

    def _advance(self, child: Search) -> None:
        context = self.context
        if isinstance(child, Sqp):
            is_elsewhere = self.polls > 1 and child.score > self.score
            self.normals = self.normals if is_elsewhere else child.equality_normals(self.columns)
        if isinstance(child, Poll):
            self.significant = child.significant
            self.is_level = not (child.changes != 0).any() and len(child.changes) > 0
            if self._has_gained():
                self.child = local_search(context, self.x, self.score, units=child.scales())
                return
            if self.normals is not None and child.lowest[0] < self.score and self.polls <= 2:
                self.child = local_search(context, child.lowest[1], np.inf)  # it has left a curved equality
                self.polls = 2
                return
        elif self._has_gained() or self.polls == 1:
            self.done = self.polls >= MAX_POLLS
            self.child = self._poll()
            return
        if uses_sqp(context) and IntegerSteps.suits(context) and not self.has_stepped:
            self.child, self.has_stepped = IntegerSteps(context, self.x, self.score), True
            self.polls = max(self.polls, 2)
            return
        if self.normals is not None and self.starts:
            self.child = local_search(context, context.box.sample(1, context.rng)[0], np.inf)
            self.starts, self.polls = self.starts - 1, max(self.polls, 2)
            return
        self.done = True
        self.is_confirmed = not (self.is_level or (uses_sqp(context) and is_infeasible(self.score)))


class HillValleyTest(Search):
    """Looks for a hill between two minima (Ursem, 1999). Without one they lie in the same basin."""

    def __init__(self, context: Context, x: Array, score: float, other: Array, other_score: float) -> None:
        super().__init__(context, x, score)
        self.between = context.box.clip(x + np.outer(BETWEEN, other - x))
        spread = context.record.best.spread
        self.rim = max(score, other_score)
        self.rim += ROUNDING * abs(self.rim) + 1e-14 * (min(spread, 1.0) if spread > 0 else 0.0)
        self.is_one_basin = False

    def propose(self) -> Proposal:
        return Proposal(self.between)

    def update(self, evaluations: Evaluations) -> None:
        # By value: the way between two points of a curved constraint leaves it.
        self.is_one_basin, self.done = bool((evaluations.values <= self.rim).all()), True
