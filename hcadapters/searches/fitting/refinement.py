"""The parts of a search for a better fit than one descent has found: to explore, to choose and to list."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hcadapters.core.box import EPSILON
from hcadapters.core.checks import Array
from hcadapters.core.evaluations import Evaluations, Proposal
from hcadapters.core.minima import is_same_minimum
from hcadapters.core.search import Context, Search
from hcadapters.searches.basins import Basins
from hcadapters.searches.fitting.levenberg_marquardt import LevenbergMarquardt
from hcadapters.searches.fitting.multistart import Multistart
from hcadapters.searches.fitting.projection import VariableProjection
from hcadapters.searches.fitting.starts import Starts
from hcadapters.searches.fitting.steps import sizes
from hcadapters.searches.fitting.twins import TOL, Twins
from hcadapters.searches.fitting.units import Units

# The search gives up after this many evaluations a parameter if all have failed.
MAX_FAILURES = 300
# A fit is better if it gains this share of the cost: a hundred times scipy's tolerance.
BETTER = 1e-6
# Fits cannot be told apart whose residuals differ by this many times the model's noise,
NOISE_SLACK = 3.0
# or by this share of its size, which a descent's tolerance leaves.
ROUNDING_SLACK = 1e4 * EPSILON
# A descent that has stopped within this factor of the best fit may only have stopped short of an equal one.
SHORT_OF_EQUAL = 2.0
# A robust loss bends sharply, so the differences of its polish are only this share of the usual length.
ROBUST_SCALE = 0.03
# Two ends are one fit within this share of each parameter's scale.
SAME_FIT = 1e-2

# The stages of a `Refinement`.
FOUND_STAGE, OWN_STAGE, TWINS_STAGE, POLISH_STAGE = range(4)


@dataclass
class Incumbent:
    """The end of the user's own descent, in their units. Another fit must beat it by the ratio `margin`."""

    x: Array
    cost: float
    margin: float


class Exploration(Multistart):
    """A multistart that ends once it has settled. It first descends from `points`, in the user's units."""

    def __init__(
        self, context: Context, guess: Array | None, units: Units | None, points: list[Array]
    ) -> None:
        box = context.box
        assert box.anchor is not None
        anchor = box.clip(box.to_working(box.anchor))
        super().__init__(Basins(context), Starts(context, guess, units), anchor, TOL)
        self.basins.waiting = [box.clip(box.to_working(point)) for point in points]

    def update(self, evaluations: Evaluations) -> None:
        super().update(evaluations)
        is_hopeless = self.score == math.inf and self.used > MAX_FAILURES * len(self.x)
        self.done = is_hopeless or (self.is_settled and not (self.basins.waiting or self.is_refining))

    def best_points(self, count: int) -> list[Array]:
        """Return the best point and the next best minima, in the user's units."""
        points = [self.x, *self.basins.points[self.basins.levels(self.same)[1:count]]]
        return list(self.context.box.to_user(np.array(points))) if self.score < math.inf else []


class Refinement(Search):
    """Chooses between the fit that the box is anchored at and the incumbent, and polishes the choice.

    The incumbent gets any digits that a further descent adds, and the other is moved to its plainest twin.
    No stage takes more than half the evaluations that are left.

    Parameters
    ----------
    explored : Exploration
        Of the plain residuals. It knows the noise and the terms, whose weights are solved for if `projects`.
    enough : float
        A choice that does not beat this cost is not wanted, and the search ends without a `polish`.
    guess, gap : optional
        As for `Twins`.
    """

    def __init__(
        self,
        context: Context,
        explored: Exploration,
        projects: bool,
        own: Incumbent | None,
        enough: float,
        guess: Array | None,
        gap: float | None,
    ) -> None:
        box = context.box
        assert box.anchor is not None
        super().__init__(context, box.clip(box.to_working(box.anchor)), math.inf)
        self.own = None if own is None else box.clip(box.to_working(own.x))
        self.own_cost, self.margin = (own.cost, own.margin) if own else (math.inf, 1.0)
        self.enough, self.guess, self.gap = enough, guess, gap
        known = explored.projection
        self.groups, self.linear = explored.starts.groups, known.columns[: None if projects else 0]
        self.noise = known.noise
        self.slack = max(NOISE_SLACK * known.noise, ROUNDING_SLACK) * (known.signal or explored.signal)
        self.scale, self.polish_share = sizes(box, self.x), 1.0 if projects else ROBUST_SCALE
        self.polish: LevenbergMarquardt | None = None
        self._descend_further()

    def _descend_further(self) -> None:
        self.found = self._descent(self.x)
        self._begin(FOUND_STAGE, self.found)

    def _descent(self, x: Array) -> LevenbergMarquardt:
        projection = VariableProjection.at(self.context.box, x, self.linear, self.noise)
        return LevenbergMarquardt(self.context, x, projection, TOL)

    def _begin(self, stage: int, child: LevenbergMarquardt | Twins) -> None:
        self.stage, self.child, self.floor = stage, child, self.context.remaining / 2
        if child.done:
            self._end_stage()

    @property
    def ceiling(self) -> float:
        """The cost of a fit that is as good as `x`."""
        return (math.sqrt(self.score * (1 + BETTER)) + self.slack) ** 2

    def propose(self) -> Proposal:
        return self.child.propose()

    def update(self, evaluations: Evaluations) -> None:
        self.child.update(evaluations)
        if self.child.done or self.context.remaining <= self.floor:
            self._end_stage()

    def _end_stage(self) -> None:
        child, stage = self.child, self.stage
        if isinstance(child, LevenbergMarquardt):  # of long data, it is most of the memory
            child.jacobian, child.child = np.empty(0), None
        has_own_won = stage == OWN_STAGE and child.score <= self.ceiling * self.margin
        if stage != OWN_STAGE or has_own_won:
            self.x, self.score = child.x, child.score
            if isinstance(child, LevenbergMarquardt):
                self.scale = sizes(self.context.box, child.x)
                self.scale[child.columns] = child.scale
        may_stand = self.own_cost <= self.ceiling * max(SHORT_OF_EQUAL, self.margin)
        if stage == FOUND_STAGE and child.done and self.found.projection.is_outgrown(child.x):
            self._descend_further()
        elif stage == FOUND_STAGE and self.own is not None and may_stand:
            self._begin(OWN_STAGE, self._descent(self.own))
        elif stage == POLISH_STAGE or not self.score < self.enough:
            self.done = True
        elif stage == TWINS_STAGE or has_own_won:
            scale = self.polish_share * np.minimum(self.scale, 10 * sizes(self.context.box, self.x))
            unprojected = VariableProjection.none(self.context.box, self.noise)
            self.polish = LevenbergMarquardt(self.context, self.x, unprojected, TOL, scale)
            self._begin(POLISH_STAGE, self.polish)
        else:
            self._begin(TWINS_STAGE, Twins(self.found, self.ceiling, self.guess, self.groups, self.gap))


class OtherFits(Search):
    """Descends from `points`, in the user's units, and keeps the distinct minima that it converges to.

    The box is anchored at the chosen fit, which is not among them.
    """

    def __init__(self, context: Context, points: list[Array]) -> None:
        box = context.box
        assert box.anchor is not None
        super().__init__(context, box.to_working(box.anchor), math.inf)
        self.waiting = [box.clip(box.to_working(point)) for point in points]
        self.ends: list[tuple[Array, float]] = []
        self._descend()

    def _descend(self) -> None:
        projection = VariableProjection.none(self.context.box)
        self.child = LevenbergMarquardt(self.context, self.waiting.pop(0), projection, TOL)

    def propose(self) -> Proposal:
        return self.child.propose()

    def update(self, evaluations: Evaluations) -> None:
        child = self.child
        child.update(evaluations)
        known = [self.x, *(x for x, _ in self.ends)]
        is_known = child.reduced is not None and any(
            is_same_minimum(child.x, x, SAME_FIT * child.scale) for x in known
        )
        if child.is_at_minimum and not is_known:
            self.ends.append((child.x, child.score))
        if child.done or is_known:
            self.done = not self.waiting
            if self.waiting:
                self._descend()
