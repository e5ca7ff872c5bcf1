"""The searches that the engine runs beside any method but a paper preset, one at a time.

One finds the variables' magnitudes where bounds are far. One checks the best point after an attempt. One
tells whether a minimum that a descent has reported lies in a known basin.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from hcadapters.core.best import Best
from hcadapters.core.box import Box
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.minima import Minima, is_same_minimum
from hcadapters.core.ranking import is_infeasible
from hcadapters.core.saveable import Saveable
from hcadapters.core.search import Context, Search, View
from hcadapters.searches.local.verification import HillValleyTest, Verification
from hcadapters.searches.probes.magnitudes import MagnitudeSearch

# The check of the best point may follow a flat direction this many times past an open side.
CHECK_WIDENING = 1e6
# Two minima are one if no variable differs by more than this share of its size.
SAME_MINIMUM = 1e-4
# A best point this near to the one that was checked needs no check of its own.
SAME_POINT = 1e-7
# Under equalities, the check of a global run in a closed box also descends from this many random points.
EQUALITY_STARTS = 4
# At most this many minima wait for their test.
MAX_UNTESTED = 8


class Asides(Saveable):
    """The search under way, which has a box of its own, and what waits for one.

    Attributes
    ----------
    proposal : Proposal or None
        What the search is waiting for.
    untested : list
        Minima, in the user's variables, that are yet to be compared with the known ones.
    checked : ndarray or None
        The point that the last check confirmed. A score below `checked_floor` is clearly better than its.
    """

    def __init__(self, context: Context, is_allowed: bool) -> None:
        self.context, self.is_allowed = context, is_allowed
        self.search: Search | None = None
        self.proposal: Proposal | None = None
        self.needs_magnitudes = is_allowed and bool(context.box.far_variables().any())
        self.untested: list[tuple[float, Array]] = []
        self.checked: Array | None = None
        self.checked_floor = math.inf
        context.record.add(Minima(context.box.space, context.minima))

    @property
    def minima(self) -> Minima:
        return cast(Minima, self.context.record.get(Minima))

    @property
    def is_checking(self) -> bool:
        return isinstance(self.search, Verification)

    @property
    def box(self) -> Box:
        """The box of the search under way."""
        return (self.search or self).context.box

    def has_checked(self, best: Best) -> bool:
        """Whether the best point is as good as the one that the last check confirmed."""
        if self.checked is None or best.score < self.checked_floor:
            return False
        return is_same_minimum(best.x, self.checked, SAME_POINT * self.context.box.user_scale(best.x))

    def start_check(self) -> None:
        """Check the best point, in place of any other search."""
        box, best = self.context.box, self.context.record.best
        wide = box.widened(CHECK_WIDENING) if box.is_open else box
        x, columns, first = (
            wide.to_working(best.x),
            np.flatnonzero(~box.categorical),
            box.side / wide.side / 2,
        )
        starts = 0 if box.is_open or self.context.one_attempt else EQUALITY_STARTS
        self.search = Verification(View(self.context, wide), x, best.score, columns, first, starts)
        self.proposal = None

    def propose(self) -> Proposal | None:
        """Return the next proposal, unless there is no search to run, or it is waiting."""
        if self.search is None:
            self.search = self._next_search()
        if self.search is None or self.proposal:
            return None
        self.proposal = self.search.propose()
        return self.proposal

    def update(self, evaluations: Evaluations) -> Search | None:
        """Take the results of the proposal, in working units. Return the search if it has ended."""
        search, self.proposal = cast(Search, self.search), None
        search.update(evaluations)
        if not search.done:
            return None
        self.search = None
        if isinstance(search, HillValleyTest):
            value, x = self.untested.pop(0)
            self.enter(value, x, self.minima.nearest(x)[0] if search.is_one_basin else None)
        elif isinstance(search, Verification):
            self._finish_check(search)
        return search

    def collect_minima(self, context: Context, is_last: bool = False) -> None:
        """Enter the minima that searches have reported, or queue them for a test of their basin."""
        for working, score in context.converged if context.objectives == 1 else ():
            if not score < math.inf or (context.has_any_constraint and is_infeasible(score)):
                continue
            x = context.box.to_user(working[None])[0]
            if context.box.is_open and context.box.is_at_open_side(working):
                continue
            index, distance = self.minima.nearest(x)
            if distance <= 1 or index < 0 or is_last or not self.is_allowed:
                self.enter(score, x, index if distance <= 1 else None)
            elif len(self.untested) < MAX_UNTESTED and self.minima.admits(score):
                self.untested.append((score, x))
        context.converged = []

    def _next_search(self) -> Search | None:
        box = self.context.box
        if self.needs_magnitudes:
            self.needs_magnitudes = False
            return MagnitudeSearch(View(self.context, box))
        if not self.untested:
            return None
        value, x = self.untested[0]
        other = self.minima.nearest(x)[0]
        ends = box.to_working(np.array([x, self.minima.points[other]]))
        return HillValleyTest(
            View(self.context, box), ends[0], value, ends[1], float(self.minima.values[other])
        )

    def _finish_check(self, check: Verification) -> None:
        """Put where the check ended in the place of where it began."""
        start, end = check.context.box.to_user(np.array([check.origin, check.x]))
        # A point beyond the method's box may only have met the wall of the check's.
        check.is_confirmed &= self.context.box.widened_for(end) is self.context.box
        (first, distance), (last, last_distance) = self.minima.nearest(start), self.minima.nearest(end)
        if not (check.is_confirmed and first == last and max(distance, last_distance) <= 1):
            self.minima.discard(start)
        self.untested = [
            each for each in self.untested if len(self.minima.values) and each[0] > check.first_score
        ]
        self.checked = end if check.is_confirmed else None
        self.checked_floor = check.score - check.significant
        check.context.converged = [(check.x, check.score)] if check.is_confirmed else []
        self.collect_minima(check.context, is_last=self.context.one_attempt)

    def enter(self, value: float, x: Array, twin: int | None) -> None:
        """List a minimum, given in the user's variables, in place of its `twin` if it has one."""
        box = self.context.box
        self.minima.add(value, x, np.where(box.space.integer, 0.5, SAME_MINIMUM * box.user_scale(x)), twin)
