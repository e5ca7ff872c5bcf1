"""All the intervals of one fit: the threshold, a walk to each end, and a new start from any better point."""

from __future__ import annotations

import math

import numpy as np

from hcadapters.core.checks import Array
from hcadapters.core.evaluations import sum_of_squares
from hcadapters.profiles.calls import Calls, Work, side_by_side
from hcadapters.profiles.curvature import measure
from hcadapters.profiles.likelihood import BetterPoint, Likelihood, Point
from hcadapters.profiles.walk import FARTHEST, Basin, Walk, settle
from hcadapters.run.objective import Objective
from hcadapters.run.outputs import split

# The wider search at each end, in evaluations per variable that moves. A refit costs less with residuals.
SEARCH_WITH_RESIDUALS, SEARCH_WITH_VALUES = 30, 60
# Given a budget, those searches share this much of what is left, up to so many times their usual length.
SEARCH_SHARE, LONGEST_SEARCH = 0.5, 20
# The ceiling of the descent from a better point, in evaluations per variable.
DESCENT_EVALUATIONS = 300
# After so many better points the objective is taken to have no minimum.
MAX_BETTER_POINTS = 20
# Two fits are one within this many standard errors.
SAME_FIT = 0.03
# The residuals' deviation is at least what this relative change of the variables does: an exact fit has none.
ROUNDING = 1e-14
LEAST_VARIANCE = 1e-200
# An objective is refused if so many more calls at the fit differ by this share of the threshold.
REPEATS, MOST_NOISE = 3, 0.05


class Analysis:
    """The work, and what it has found so far.

    Attributes
    ----------
    given, centre : Point or None
        The best of the caller's fits, and the best fit that is known.
    basins : list of Basin
        The distinct fits within the threshold, from the centre on.
    walks : dict
        For each variable and side, the walk from the centre, and those from any fits beyond its end.
    returns : list of Walk
        The walks from such fits back towards the centre, which only draw the profile.
    """

    def __init__(self, likelihood: Likelihood, calls: Calls, indices: list[int], level: float) -> None:
        self.likelihood, self.calls, self.indices, self.level = likelihood, calls, indices, level
        self.given: Point | None = None
        self.centre: Point | None = None
        self.basins: list[Basin] = []
        self.walks: dict[tuple[int, int], list[Walk]] = {}
        self.returns: list[Walk] = []
        self.better_points, self.freedom, self.least_variance = 0, 0, LEAST_VARIANCE

    def run(self, fits: Array, objective: Objective) -> Work[None]:
        """Find the intervals, given the caller's fits as rows of all the variables."""
        likelihood = self.likelihood
        points = yield from self._read(fits, objective)
        while True:
            try:
                yield from self._find_basins(points)
                yield from self._find_ends()
                return
            except BetterPoint as better:
                self.walks, self.returns, self.better_points = {}, [], self.better_points + 1
                self._centre_on(point := better.point)
            if self.has_no_minimum:
                return
            lower = yield from likelihood.descend(point.at, None, DESCENT_EVALUATIONS * len(point.at))
            points = sorted([lower, point, *points], key=lambda each: each.value)
            self._centre_on(points[0])
            if self.has_no_minimum:
                return

    @property
    def has_no_minimum(self) -> bool:
        is_gone = self.better_points and self.centre and abs(self.centre.at).max() > FARTHEST
        return self.better_points == MAX_BETTER_POINTS or bool(is_gone)

    def _read(self, fits: Array, objective: Objective) -> Work[list[Point]]:
        """Evaluate the caller's fits, best first, and set the threshold."""
        likelihood, region = self.likelihood, self.likelihood.region
        rows = likelihood.from_user(fits)
        if region and any(map(region.forbids, fits)):
            raise ValueError("x0 breaks a constraint that must be kept: give the result of a fit")
        found = yield fits
        likelihood.is_constrained = found.constraints is not None and found.constraints.size > 0
        if not found.values[0] < math.inf:
            raise ValueError(f"the objective is {found.values[0]} at x0: give the result of a fit")
        points = [Point(at, float(value)) for at, value in zip(rows, found.values, strict=True)]
        if found.constraints is not None:
            is_broken = ~(found.constraints <= self.calls.context.constraint_tol).all(axis=1)
            for row in np.flatnonzero(is_broken):
                budget = DESCENT_EVALUATIONS * rows.shape[1]
                points[row] = yield from likelihood.descend(rows[row], None, budget)
            if points[0].value == math.inf:
                raise ValueError("x0 breaks the constraints, and no feasible point was found from there")
        if found.residuals is not None:
            count, fitted = found.residuals.shape[1], rows.shape[1] - _count_equalities(objective, fits[0])
            self.freedom = count - fitted
            if self.freedom < 1:
                raise ValueError(
                    f"the F test needs more residuals ({count}) than fitted variables ({fitted}). If their "
                    "errors are known, profile half the sum of their squares, without residuals=True"
                )
            nudged = yield from likelihood.evaluate(rows[:1] * (1 - ROUNDING))
            if nudged.residuals is not None and nudged.values[0] < math.inf:
                change = float(sum_of_squares(nudged.residuals - found.residuals[:1])[0])
                self.least_variance = max(change, LEAST_VARIANCE)
        likelihood.set_level(self.level, self.freedom)
        points = sorted((each for each in points if each.value < math.inf), key=lambda each: each.value)
        self.given = points[0]
        self._centre_on(points[0])
        spread = np.ptp(np.append((yield fits[[0] * REPEATS]).values, found.values[0]))
        if spread > MOST_NOISE * likelihood.threshold * likelihood.unit:
            raise ValueError(
                f"the objective is random: its values at x0 differ by {spread:.3g}, where an interval "
                f"ends at a rise of {likelihood.threshold * likelihood.unit:.3g}. Fix its seed"
            )
        return points

    def _centre_on(self, point: Point) -> None:
        self.centre, self.likelihood.best = point, point.value
        if self.freedom:
            self.likelihood.unit = max(point.value / self.freedom, self.least_variance)

    def _find_basins(self, points: list[Point]) -> Work[None]:
        likelihood, self.basins = self.likelihood, []
        for point in points:
            if likelihood.deviance(point.value) < likelihood.threshold and self._is_new(point):
                curvature = yield from measure(likelihood, point)
                polished, curvature = yield from settle(likelihood, point.at[None], None, curvature)
                if point.value - polished.value > SAME_FIT**2 * likelihood.unit:
                    point = polished
                if not self.basins:
                    self._centre_on(point)
                if self._is_new(point):
                    self.basins.append(Basin(point, curvature))

    def _is_new(self, point: Point) -> bool:
        return all(curvature.distance(point.at, other.at) > SAME_FIT for other, curvature in self.basins)

    def _find_ends(self) -> Work[None]:
        """Find every end before any wider search, so that a short budget goes to what matters most."""
        likelihood, calls = self.likelihood, self.calls
        self.walks = {(i, s): [Walk(likelihood, self.basins[0], i, s)] for i in self.indices for s in (-1, 1)}
        yield from side_by_side(self._reach(walks) for walks in self.walks.values())
        usual = SEARCH_WITH_RESIDUALS if likelihood.residuals else SEARCH_WITH_VALUES
        budget = usual * (len(likelihood.free) - 1)
        if calls.budget and self.walks:
            share = SEARCH_SHARE * (calls.budget - calls.record.nfev) / len(self.walks)
            budget = max(1, int(min(share, LONGEST_SEARCH * budget)))
        lasts = [walks[-1] for walks in self.walks.values()]
        yield from side_by_side(
            walk.confirm([each for each in self.basins if each.point is not walk.start], budget)
            for walk in lasts
        )

    def _reach(self, walks: list[Walk]) -> Work[None]:
        """Walk from the centre, and then from each fit that lies beyond the end so far."""
        i, side = walks[0].index, walks[0].side
        yield from walks[0].close()
        for basin in sorted(self.basins, key=lambda each: side * each.point.at[i]):
            if (gap := side * (basin.point.at[i] - walks[-1].end)) > 0:
                walks.append(Walk(self.likelihood, basin, i, side))
                yield from walks[-1].close()
                self.returns.append(back := Walk(self.likelihood, basin, i, -side))
                yield from back.close(until=gap)


def _count_equalities(objective: Objective, x: Array) -> int:
    """Return how many degrees of freedom the constraints take. Each equality has two sides."""
    sides = sum(int(each.at(x, False, {}).is_equality.sum()) for each in objective.constraints)
    if objective.returns_constraints:  # evaluations do not say which of their values are equalities
        sides += 2 * split(objective.fun(x.copy(), *objective.args)).equalities
    return sides // 2
